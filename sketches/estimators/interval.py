"""An estimate with its ends, and the number of standard deviations that a confidence level stands for."""

from typing import NamedTuple

from scipy.special import stdtrit

# Hash collisions give the noise heavier tails than a normal's. benchmarks/calibration.py shows why this many.
DEGREES_OF_FREEDOM = 12


class Interval(NamedTuple):
    estimate: float
    lower: float
    upper: float

    def root(self, p: float, unit: float = 1.0) -> "Interval":
        return Interval(*(unit * max(value, 0.0) ** (1 / p) for value in self))


def deviations(confidence: float, degrees_of_freedom: float | None = None) -> float:
    """The two-sided quantile of Student's t."""
    return -float(stdtrit(degrees_of_freedom or DEGREES_OF_FREEDOM, (1 - confidence) / 2))
