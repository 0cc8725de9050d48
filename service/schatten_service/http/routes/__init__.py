"""The HTTP routes. Each parses, calls the coordinator and returns."""
