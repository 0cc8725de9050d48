"""The data directory: a catalog, a log of batches, and a checkpointed sketch file for each matrix."""
