"""The Frobenius norm of a hashed matrix, with its noise measured and no eigenvalues.

Two things have ‖A‖_F² as their mean: the squared length of the entries' CountSketch, and that of each block. The first
has a known variance. The blocks' can be anything from far less to far more, but each side's hashes are independent, so
the spread over the table of blocks shows it.
"""

import math
from typing import NamedTuple

import numpy as np

from schatten_sketches.arrays import Array, Floats
from schatten_sketches.estimators.interval import Interval
from schatten_sketches.estimators.quantiles import deviations

CAUTION = 2.0  # on the blocks' measured variance, in their weight: a small one may be luck
MIN_FREEDOM, MAX_FREEDOM = 3, 100
MIN_SHARE = 1e-3  # of the counters' full variance


class Energy(NamedTuple):
    """‖A‖_F² in some unit, and its relative deviation."""

    value: float
    deviation: float
    freedom: float
    """The degrees of freedom with which that is known."""

    def norm(self, unit: float, confidence: float) -> Interval:
        margin = math.exp(deviations(confidence, self.freedom) * self.deviation)
        return Interval(self.value, self.value / margin, self.value * margin).root(2, unit)


def energy_of(blocks: Array, counters: Floats, hashed: list[int], unit: float) -> Energy:
    """Estimate ‖A‖_F² from the blocks and the counters. `hashed` lists the axes of the hashed sides."""
    squares = np.square(counters / unit)
    by_counters = float(squares.sum())
    lone = float(squares @ squares) / by_counters**2  # an entry cannot collide with itself
    counters_variance = 2 / len(squares) * max(1 - lone, MIN_SHARE)
    # Where a few entries dominate, a collision of two is rare and large. Student's t has tails to match.
    kurtosis = 2 * len(squares) * lone**2
    counters_freedom = min(max(6 / kurtosis, MIN_FREEDOM), MAX_FREEDOM)
    if min(blocks.shape[axis] for axis in hashed) < 3:
        return Energy(by_counters, math.sqrt(counters_variance), counters_freedom)

    table = np.array([[np.square(block / unit).sum() for block in row] for row in blocks])
    by_blocks = float(table.mean())
    parts = np.array([np.var(table.mean(axis=1 - axis) / by_blocks, ddof=1) / table.shape[axis] for axis in hashed])
    least = 2 / blocks.size  # what collisions of entries alone would give
    blocks_variance = max(float(parts.sum()), least)

    weight = counters_variance / (counters_variance + CAUTION * blocks_variance)
    measured, known = weight**2 * blocks_variance, (1 - weight) ** 2 * counters_variance
    freedom = sum(blocks.shape[axis] - 1 for axis in hashed) if blocks_variance > 2 * least else MAX_FREEDOM
    total_freedom = (measured + known) ** 2 / (measured**2 / freedom + known**2 / counters_freedom)  # Satterthwaite's
    deviation = math.sqrt(CAUTION * measured + known)
    return Energy(weight * by_blocks + (1 - weight) * by_counters, deviation, total_freedom)
