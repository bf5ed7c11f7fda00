"""Closed loops without a plant link, through the same decide and limit stages."""
