"""Test signals, models, fitting and validation. Numerics only."""
