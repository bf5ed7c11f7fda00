"""Test signals."""
