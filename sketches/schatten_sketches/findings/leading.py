"""The largest singular value of some of a window's pairs, and the keys behind it."""

from typing import NamedTuple

import numpy as np

from schatten_sketches.arrays import Array, Floats, frozen
from schatten_sketches.compiled import compiled
from schatten_sketches.findings.activity import Activity

MAX_STEPS, CONVERGED = 30, 1e-5
INVOLVED = 0.3  # of the heaviest key's weight on the same side


class Leading(NamedTuple):
    value: float
    weights: Floats
    """The magnitude of each key's entry in the singular vector of its side."""

    def involved(self, window: Activity) -> tuple[Array, Array]:
        """Return the places of the rows and of the cols that make up the value, the heaviest first."""

        def side(start: int, end: int) -> Array:
            weights = self.weights[start:end]
            places = start + np.flatnonzero(weights >= INVOLVED * weights.max())
            return window.ranked(places, self.weights[places])

        return side(0, window.first_col), side(window.first_col, len(self.weights))


def leading(window: Activity, rows: Array, cols: Array, sizes: Floats) -> Leading:
    """Find it by the power method, for one or more pairs with positive values. The value is never too high."""
    unit, weights = float(sizes.max()), np.zeros(len(window.ids))
    value = _iterate(frozen(rows, np.int64), frozen(cols, np.int64), sizes / unit, weights, window.first_col)
    return Leading(unit * value, weights)


@compiled()
def _iterate(rows: Array, cols: Array, sizes: Floats, weights: Floats, first_col: int) -> float:
    left, right, value = weights[:first_col], weights[first_col:], 0.0
    for i in range(len(sizes)):
        weights[cols[i]] += sizes[i]
    for _ in range(MAX_STEPS):
        left[:] = 0
        for i in range(len(sizes)):
            weights[rows[i]] += sizes[i] * weights[cols[i]]
        left /= np.sqrt((left * left).sum())
        right[:] = 0
        for i in range(len(sizes)):
            weights[cols[i]] += sizes[i] * weights[rows[i]]
        before, value = value, np.sqrt((right * right).sum())
        right /= value
        if value - before <= CONVERGED * value:
            break
    return value
