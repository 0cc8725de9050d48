"""The way of a question out: from a drained matrix to its answers."""
