"""Users' text and CSV files."""
