"""Control laws, state estimators and the QP interface. Numerics only."""
