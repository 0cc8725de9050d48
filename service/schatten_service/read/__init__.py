"""The read path: from a drained matrix to its answers."""
