"""The bounded summaries in which the detectors remember earlier windows. None of them is ever changed in place."""
