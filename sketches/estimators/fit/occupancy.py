"""How many rows, or columns, of the matrix are not zero. That bounds its rank."""

import math
from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from sketches.arrays import Floats
from sketches.kinds.kernel import LEVELS

CANCELLED = 0.002  # at most this share of occupied counters sum to zero by chance
STEP = 1e-6  # in log n, of the search for the likeliest count


class Count(NamedTuple):
    """A count, and the standard deviation of its logarithm: 0 where it is a certain bound."""

    value: float
    spread: float = 0.0

    def upper(self, z: float) -> float:
        """Small counts miss by whole collisions, so the margin has a Poisson term beside the normal one."""
        return math.ceil(self.value * math.exp(z * self.spread) + z * z / 4) if self.spread else self.value


def live_count(counters: Floats, limit: int) -> Count:
    """The maximum-likelihood count n, given that a counter of level l is occupied with chance 1 − exp(−n rate_l).

    Rounding left by deleted entries counts as occupied, which errs on the high side.
    """
    occupied = np.count_nonzero(counters.reshape(LEVELS, -1), axis=1)
    buckets = len(counters) // LEVELS
    rates = 0.5 ** np.minimum(np.arange(1, LEVELS + 1), LEVELS - 1) / buckets
    if not occupied.any() or occupied[-1] > buckets // 2:
        return Count(float(limit))

    def score(log_n: float) -> float:
        load = math.exp(log_n) * rates
        return float(load @ (occupied / -np.expm1(-load) - buckets))

    n = math.exp(-5 + STEP * bisect_left(range(int(55 / STEP)), True, key=lambda i: score(-5 + STEP * i) < 0))
    load = np.minimum(n * rates, 500)
    information = buckets * np.sum(load**2 / np.expm1(load))
    # The count is fixed, not Poisson, which takes 1/n from the variance of its logarithm.
    count = Count(n * (1 + CANCELLED), math.sqrt(max(1 / information - 1 / n, 0.1 / buckets)))
    return count if count.upper(2) < limit else Count(float(limit))
