"""Users' files: text, and the tables that historians export."""
