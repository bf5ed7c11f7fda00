"""Tables, migrations, queries and data files."""
