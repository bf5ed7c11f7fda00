"""Choosing a model's settings by its error on held-back data."""
