"""Answers from the entries themselves: exact where blocks can be solved densely, and by Lanczos past that."""
