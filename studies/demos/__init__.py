"""Simulated plants and the server together, driven as a user would."""
