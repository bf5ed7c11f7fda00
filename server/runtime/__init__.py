"""Running loops: read, validate, decide, limit, write, log."""
