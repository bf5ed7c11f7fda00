"""Black-box models of the outputs' rates of change, after Chee et al. Only fitting needs scikit-learn and Optuna."""
