"""Many loops on one server, and many servers on one database. `docs/site.md` describes it."""
