"""Multi-model MPC (Vargan et al., "Predictive control of a chemical reactor using multiple linear models")."""
