"""How many rows, or columns, of the matrix are not zero. That bounds its rank."""

import math
from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from schatten_sketches.arrays import Floats
from schatten_sketches.kinds.kernel import LEVELS

CANCELLED = 0.002  # at most this share of occupied counters sum to zero by chance
STEP = 1e-6  # in log n, of the search for the likeliest count
T_STEP, DEPTH, SATURATED = 0.4, 10.0, 0.6  # the first two in log t
MEAN_MULTIPLIER = 490.0  # E|x| / ‖row‖: from 512 for a row of one entry to 472 for a long one


class Count(NamedTuple):
    """A count, and the standard deviation of its logarithm: 0 where it is a certain bound."""

    value: float
    spread: float = 0.0

    def upper(self, z: float) -> float:
        """Return the upper bound at z deviations.

        Small counts are off by whole collisions, so the margin has a Poisson term as well as the normal one.
        """
        return math.ceil(self.value * math.exp(z * self.spread) + z * z / 4) if self.spread else self.value


def _rates(buckets: int) -> Floats:
    """Return the chance that a row falls in one given counter of each level."""
    return 0.5 ** np.minimum(np.arange(1, LEVELS + 1), LEVELS - 1) / buckets


def live_count(counters: Floats, limit: int) -> Count:
    """Return the maximum-likelihood count n of non-zero rows or columns.

    A counter of level l is occupied with probability 1 − exp(−n · rate_l). Rounding left by deleted entries counts as
    occupied, which errs on the high side.
    """
    occupied = np.count_nonzero(counters.reshape(LEVELS, -1), axis=1)
    buckets = len(counters) // LEVELS
    rates = _rates(buckets)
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


def capped_length(counters: Floats, cap: float) -> float:
    """Estimate Σ min(‖row‖, cap) to about 5%. It is an upper bound on the same sum over the singular values.

    A row adds x = Σ m·a to one counter, with random multipliers m. Over the counters of a level, the mean of cos(t·c)
    is exp(−rate · L(t)), where L(t) = Σ (1 − E cos(t·x)) over all rows. And Σ E|x| = (2/π) ∫ L(t) / t² dt, in which a
    later start caps the long rows.
    """
    levels = counters.reshape(LEVELS, -1)
    used = np.flatnonzero(levels.any(axis=1)).max(initial=0) + 1
    sizes, rates = np.abs(levels[:used]) / (MEAN_MULTIPLIER * cap), _rates(levels.shape[1])[:used]
    t = 2 / math.pi * np.exp(np.arange(T_STEP / 2, DEPTH, T_STEP))
    angles = (t[:, None, None] / 2 * np.minimum(sizes, 1e6 + sizes % 1e3)).astype(np.float32)
    losses = 2 * np.square(np.sin(angles)).mean(axis=2, dtype=float)
    clear = np.logical_and.accumulate(losses[:, ::-1] < SATURATED, axis=1)[:, ::-1]  # the levels that can still be read
    rows = -np.log1p(-np.where(clear, losses, 0)).sum(axis=1) / np.maximum((rates * clear).sum(axis=1), rates[-1])
    return cap * 2 / math.pi * T_STEP * float(np.sum(rows / t))
