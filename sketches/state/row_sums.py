"""What a sum of whole rows keeps beside AᵀA, if their width is kept whole. Both parts are linear in the rows."""

from typing import NamedTuple

import numpy as np

from sketches.arrays import Floats
from sketches.batch import Rows

MOST_SQUARE = 1e140  # of a row's length, so that its fourth power and the sums of those stay finite


class RowSums(NamedTuple):
    row: Floats
    """The sum of the rows, which gives their mean."""
    fourth: float
    """The sum of their lengths' fourth powers, which shows how unequally they weigh."""

    @classmethod
    def of(cls, rows: Rows, width: int) -> "RowSums":
        """Their values are doubles."""
        if rows.starts is None:
            total, squares = np.ones(len(rows)) @ rows.values, np.vecdot(rows.values, rows.values)
        else:
            total = np.bincount(rows.indices.astype(np.int64), rows.values, width).astype(float)
            squares = np.bincount(np.repeat(np.arange(len(rows)), rows.lengths), np.square(rows.values))
        return cls(rows.sign * total, rows.sign * float(np.square(np.minimum(squares, MOST_SQUARE)).sum()))

    def plus(self, other: "RowSums", sign: int = 1) -> "RowSums":
        return RowSums(self.row + sign * other.row, self.fourth + sign * other.fourth)

    def scaled(self, factor: float) -> "RowSums":
        gain = min(factor * factor, MOST_SQUARE)
        return RowSums(factor * self.row, float(np.clip(gain * gain * self.fourth, -1e300, 1e300)))


class WeightedMean:
    """The mean of rows that count by their age. The mean of the scaled rows would make the ages pass for variance."""

    def __init__(self) -> None:
        self._total: Floats | float = 0.0
        self._count = self._weight = 0.0

    def add(self, sums: RowSums, count: float, weight: float) -> None:
        self._total = self._total + weight * sums.row
        self._count, self._weight = self._count + count, self._weight + weight * count

    def in_place_of(self, sums: RowSums) -> RowSums:
        """Return sums with which centring, as if the rows weighed alike, takes out just this mean."""
        if min(self._count, self._weight) <= 0:
            return sums
        return sums._replace(row=self._total * np.sqrt(self._count / self._weight))
