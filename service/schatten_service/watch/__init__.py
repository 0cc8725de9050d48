"""Findings are made here, in the background, as windows change."""
