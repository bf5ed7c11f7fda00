"""A user's own equations, as numerics. `server.user_models` reads them from their Python file."""
