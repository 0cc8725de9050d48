"""The number of standard deviations that a confidence level stands for."""

from scipy.special import stdtrit

# Hash collisions give the noise heavier tails than a normal's.
DEGREES_OF_FREEDOM = 12


def deviations(confidence: float, degrees_of_freedom: float | None = None) -> float:
    """Return the two-sided quantile of Student's t."""
    return -float(stdtrit(degrees_of_freedom or DEGREES_OF_FREEDOM, (1 - confidence) / 2))
