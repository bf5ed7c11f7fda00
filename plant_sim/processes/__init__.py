"""The equations of the simulated processes."""
