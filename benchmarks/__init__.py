"""Measurements. Run one from the repository root, alone: python -m benchmarks.kernel"""
