"""What users ask of a running loop. Each command is checked whole, then stored, then applied."""
