"""The two classic test plants of industrial MPC."""
