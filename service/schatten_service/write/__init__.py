"""The way of a batch in: it is parsed, logged and acknowledged, and later saved by a checkpoint."""
