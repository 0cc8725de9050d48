"""The HTTP layer: routes, middleware and protocol handling."""
