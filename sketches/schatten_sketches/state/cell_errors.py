"""Where rounding happened, in a matrix that still has its cells.

A bound for every cell would take a third more memory. So only the cells with the largest errors have their own, as in
a table of heavy hitters, and all the others share one total.

A *residue* is a non-zero value that may be nothing but rounding error, as 0.1 + 0.2 − 0.3 leaves.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from schatten_sketches.arrays import Array, Floats
from schatten_sketches.batch import Updates

KEPT = 256  # the most cells that are listed after pruning
MAX_LISTED = 2 * KEPT
RESIDUE_MARGIN = 4  # a sender's own arithmetic may have rounded a delta a few times


@dataclass(frozen=True)
class CellErrors:
    """Bounds on how far the values lie from the sums that their senders meant."""

    listed: Updates = field(default_factory=lambda: Updates.join([]))
    """Errors, as deltas at their cells. A cell may be listed more than once."""
    rest: float = 0.0
    """The total of the errors whose cells are not known."""
    least: float = 0.0
    """An error up to this would be pruned, so it is not listed."""

    def with_errors(self, cells: Updates, errors: Floats) -> "CellErrors":
        """Return the bounds after one more error at each of these cells."""
        result, start, step = self, 0, 16 * KEPT
        while start < len(errors):  # in growing steps: the first raises `least`, which spares sorting the others
            some = errors[start : start + step]
            is_large = some > result.least
            places = start + np.flatnonzero(is_large)
            large = Updates(cells.rows[places].astype(np.int64), cells.cols[places].astype(np.int64), errors[places])
            result += CellErrors(large, float(some @ ~is_large))
            start, step = start + step, 4 * step
        return result

    def __add__(self, other: "CellErrors") -> "CellErrors":
        listed = Updates.join([self.listed, other.listed]) if len(other.listed) else self.listed
        total = CellErrors(listed, self.rest + other.rest, max(self.least, other.least))
        return total.pruned() if len(listed) > MAX_LISTED else total

    def pruned(self) -> "CellErrors":
        """Return the bounds with each cell listed once, in order, and no more than KEPT of them."""
        if not len(self.listed):
            return self
        listed = self.listed.in_order()
        firsts = np.flatnonzero(np.r_[True, (np.diff(listed.rows) != 0) | (np.diff(listed.cols) != 0)])
        cells = replace(listed[firsts], deltas=np.add.reduceat(listed.deltas, firsts))
        order = np.argsort(-cells.deltas, kind="stable")
        dropped = cells.deltas[order[KEPT:]]
        least = float(dropped.max(initial=self.least))
        return CellErrors(cells[np.sort(order[:KEPT])], self.rest + float(dropped.sum()), least)

    def scaled(self, gain: float) -> "CellErrors":
        size = abs(gain)
        listed = replace(self.listed, deltas=size * self.listed.deltas)
        return CellErrors(listed[listed.deltas > 0], size * self.rest, size * self.least)

    def residues_among(self, entries: Updates, most_unlisted: float) -> Array:
        """Return the places of the entries that may be nothing but rounding.

        Those are within their own cell's error, or else are the smallest, up to the total of the unlisted errors.
        That total may belong to any cell, so it takes no entry above `most_unlisted`.
        """
        errors = self.pruned()
        allowance = RESIDUE_MARGIN * errors.rest
        most = min(allowance, most_unlisted)
        sizes = np.abs(entries.deltas, dtype=float)
        small = np.flatnonzero(sizes <= most + RESIDUE_MARGIN * errors.listed.deltas.max(initial=0))
        unexplained = np.maximum(sizes[small] - RESIDUE_MARGIN * values_at(entries[small], errors.listed), 0)
        order = np.flatnonzero(unexplained <= most)
        order = order[np.argsort(unexplained[order])]
        return small[order[np.cumsum(unexplained[order]) <= allowance]]


NO_ERRORS = CellErrors()


def values_at(cells: Updates, table: Updates) -> Floats:
    """Return the value that a short table, which has no cell twice, has at each of these cells; or else 0."""
    found = np.zeros(len(cells))
    if len(cells) and len(table):
        known_rows, known_cols = np.unique(table.rows).astype(np.int64), np.unique(table.cols).astype(np.int64)
        grid = np.zeros((len(known_rows) + 1, len(known_cols) + 1))
        grid[_numbers(table.rows, known_rows), _numbers(table.cols, known_cols)] = table.deltas
        found = grid[_numbers(cells.rows, known_rows), _numbers(cells.cols, known_cols)]
    return found


def _numbers(indices: Array, known: Array) -> Array:
    """Return the place of each index among the sorted known ones, or else their count."""
    places = np.minimum(np.searchsorted(known, indices), len(known) - 1)
    return np.where(known[places] == indices, places, len(known))
