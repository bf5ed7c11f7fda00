"""Quadratic programs: one checked interface, and a module for each solver."""
