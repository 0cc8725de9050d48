"""A matrix over time: its windows, their sums, and how far each stands out. Nothing here does I/O."""
