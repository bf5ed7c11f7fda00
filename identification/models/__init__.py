"""Kinds of model, and their least-squares fits."""
