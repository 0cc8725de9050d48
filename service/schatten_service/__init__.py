"""The coordinator: its routes, its durable store and its dashboard."""
