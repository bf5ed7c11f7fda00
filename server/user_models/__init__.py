"""Reading a user's Python file. It runs once, on symbols and in a process of its own, and never in the server."""
