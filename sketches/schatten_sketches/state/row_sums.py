"""What a sum of whole rows keeps beside AᵀA, if their width is kept whole. All parts are linear in the rows."""

from typing import NamedTuple

import numpy as np

from schatten_sketches.arrays import Floats
from schatten_sketches.batch import Rows

MAX_SQUARE = 1e140  # of a row's length, so that its fourth power and the sums of those stay finite
RUN = 32  # rows that are added one after another. Over more, the errors of repeated values would pile up


class RowSums(NamedTuple):
    row: Floats
    """The sum of the rows, which gives their mean."""
    fourth: float
    """The sum of their lengths' fourth powers, which shows how unequally they weigh."""
    zeros: float = 0.0
    """The count of the rows that are all zero."""

    @classmethod
    def of(cls, rows: Rows, width: int) -> "RowSums":
        """Return the sums of a batch of rows, whose values must be float64."""
        total = _dense_total(rows.values) if rows.starts is None else _sparse_total(rows, width)
        squares = rows.squared_norms()
        fourth, zeros = float(np.square(np.minimum(squares, MAX_SQUARE)).sum()), len(rows) - np.count_nonzero(squares)
        return cls(rows.sign * total, rows.sign * fourth, float(rows.sign * zeros))

    def plus(self, other: "RowSums", sign: int = 1) -> "RowSums":
        return RowSums(self.row + sign * other.row, self.fourth + sign * other.fourth, self.zeros + sign * other.zeros)

    def scaled(self, factor: float) -> "RowSums":
        gain = min(factor * factor, MAX_SQUARE)
        return RowSums(factor * self.row, float(np.clip(gain * gain * self.fourth, -1e300, 1e300)), self.zeros)


def _dense_total(values: Floats) -> Floats:
    """Add up the rows in a tree of short runs."""
    while len(values) > RUN:
        whole = len(values) // RUN * RUN
        runs = np.ones(RUN) @ values[:whole].reshape(-1, RUN, values.shape[1])
        values = np.vstack([runs, values[whole:].sum(axis=0)])
    return values.sum(axis=0)


def _sparse_total(rows: Rows, width: int) -> Floats:
    """Add up sparse rows. The values are sorted by column, so that numpy uses pairwise summation on each column."""
    order, total = np.argsort(rows.indices), np.zeros(width)
    columns, starts = np.unique(rows.indices[order], return_index=True)
    total[columns] = np.add.reduceat(rows.values[order], starts)
    return total


class WeightedMean:
    """The mean of rows weighted by age. With the plain mean of the scaled rows, age would look like variance."""

    def __init__(self) -> None:
        self._total: Floats | float = 0.0
        self._count = self._weight = 0.0

    def add(self, sums: RowSums, count: float, weight: float) -> None:
        self._total = self._total + weight * sums.row
        self._count, self._weight = self._count + count, self._weight + weight * count

    def in_place_of(self, sums: RowSums) -> RowSums:
        """Return row sums for which ordinary, unweighted centring subtracts exactly this mean."""
        if min(self._count, self._weight) <= 0:
            return sums
        return sums._replace(row=self._total * np.sqrt(self._count / self._weight))
