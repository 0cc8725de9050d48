"""Backups: the service takes a snapshot of its data directory, and a copier updates another directory to match it.

`snapshots` runs in the service, and `copy` in `schatten backup`. They share `manifest`, `lineage` and `rows`.
"""
