"""Control, estimation and experiment design on a user's equations, and nonlinear MPC on any other model."""
