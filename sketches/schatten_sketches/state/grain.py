"""The *grain* of a sum: how small its deltas are.

Rounding error far below the grain hides only residues, and rounding error near it may hide data.
"""

import math
from typing import NamedTuple

import numpy as np

from schatten_sketches.arrays import EXACT_LIMIT, MAX_SUM, Array, frozen
from schatten_sketches.batch import Batch, Rows
from schatten_sketches.compiled import compiled

RESIDUE = 1e-3  # of the typical delta. Rounding below this is taken to hide no data


class Grain(NamedTuple):
    """Statistics of the sizes of deltas. A delta's *size* is its magnitude, and a whole row's is its squared length.

    Whole numbers below 2^53 count as 1, the least that they can differ by, so they cost no pass over a batch.
    """

    finest: float = MAX_SUM
    """The smallest size that is not zero."""
    smallness: float = 0.0
    """Σ 1/√size. Its mean ignores a few huge deltas, and has a finite expectation where deltas come near zero."""

    @classmethod
    def of(cls, batch: Batch) -> "Grain":
        if isinstance(batch, Rows):  # a squared length may be whole by chance
            return cls(*_measure(frozen(batch.squared_norms(), np.float64), 0.0))
        return cls(*_measure(frozen(batch.deltas, np.float64), EXACT_LIMIT))

    @classmethod
    def of_whole_numbers(cls, count: int) -> "Grain":
        return cls(1.0, float(count)) if count else cls()

    @classmethod
    def assumed(cls, updates: int, mass: float, rounding: float) -> "Grain":
        """Return the grain of a sum that was stored without one. A huge delta spoils the mean, so that is capped."""
        if not (rounding and mass):
            return cls.of_whole_numbers(updates)
        return cls(smallness=updates * math.sqrt(min(max(updates / mass, 1), MAX_SUM)))

    def plus(self, other: "Grain") -> "Grain":
        return Grain(min(self.finest, other.finest), min(self.smallness + other.smallness, MAX_SUM))

    def scaled(self, gain: float) -> "Grain":
        if not gain:
            return Grain()
        return Grain(min(self.finest * abs(gain), MAX_SUM), min(self.smallness / math.sqrt(abs(gain)), MAX_SUM))

    def typical(self, updates: int) -> float:
        """Return the power mean of the sizes, with exponent −1/2."""
        return min(updates / self.smallness, math.sqrt(MAX_SUM)) ** 2 if self.smallness else MAX_SUM


@compiled(brief=True, fastmath=True, error_model="numpy")
def _measure(deltas: Array, whole_below: float) -> tuple[float, float]:
    finest, smallness = MAX_SUM, 0.0
    for i in range(len(deltas)):
        size = abs(deltas[i])
        counted = 1.0 if (size == np.floor(size)) & (size < whole_below) else size
        counted = counted if size else MAX_SUM
        finest = min(finest, counted)
        smallness += 1 / np.sqrt(counted)
    return finest, smallness
