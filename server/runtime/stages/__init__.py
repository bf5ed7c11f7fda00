"""The stages of a sample."""
