"""Finding tags, drafting a configuration, and proving it. Nothing here writes to a plant."""
