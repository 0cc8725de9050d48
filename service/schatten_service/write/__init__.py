"""The write path: a batch is parsed, logged and acknowledged, and later saved by a checkpoint."""
