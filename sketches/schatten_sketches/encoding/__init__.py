"""States and batches as bytes: `file` for users, `codec` for the data directory, `bundles` for one request."""
