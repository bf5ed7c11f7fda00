"""Configuration, the plant link, the loop runtime and the REST API."""
