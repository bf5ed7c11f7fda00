"""The studies of nonlinear MPC, linearised MPC and optimal experiments, on the model files in `examples/`."""
