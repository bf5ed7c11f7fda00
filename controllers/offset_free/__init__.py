"""Offset-free linear MPC (Rawlings, Mayne and Diehl, Model Predictive Control, section 1.5)."""
