"""Backups: the service pins an instant of its data directory, and a copier brings another directory up to it.

`snapshots` runs in the service, and `copy` in `schatten backup`. They share `manifest`, `lineage` and `rows`.
"""
