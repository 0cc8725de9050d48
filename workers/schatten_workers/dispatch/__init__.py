"""What the coordinator runs to give the workers their batches and fits, and to collect their sums."""
