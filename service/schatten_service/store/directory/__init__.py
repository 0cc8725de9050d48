"""The store as a data directory."""
