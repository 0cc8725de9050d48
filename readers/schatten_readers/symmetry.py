"""Reading a stored matrix into a symmetric one, which mirrors every update and so must get only one triangle.

The matrix is streamed, so its triangles are compared by their CountSketches, in constant memory and in any order.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import partial

import numpy as np

from schatten_sketches.arrays import Array
from schatten_sketches.batch import Updates
from schatten_sketches.errors import InvalidInput
from schatten_sketches.hashing import GAMMA
from schatten_sketches.state.precision import DOUBLE, SINGLE, precision_of, rank_tolerance

BUCKETS = 1 << 12
ROUNDING = 1e-12  # the relative difference that double precision may leave between mirror entries, or counters
UPPER, LOWER = 1, -1


@dataclass(frozen=True, kw_only=True)
class Stored(Updates):
    """Entries of a stored matrix. Unlike updates, they describe the whole matrix, and may hold both triangles."""

    places: tuple[Array, Array]
    """Their rows and cols as numbers, whatever their keys are."""

    @classmethod
    def of(cls, updates: Updates, rows: Array, cols: Array) -> "Stored":
        return cls(updates.rows, updates.cols, updates.deltas, updates.times, updates.names, places=(rows, cols))

    @property
    def sides(self) -> Array:
        """Return UPPER or LOWER for each entry, or 0 for a zero or on the diagonal."""
        rows, cols = (side.astype(np.int64, copy=False) for side in self.places)
        return np.sign(cols - rows) * (self.deltas != 0)

    def within(self, side: int) -> Updates:
        """Return the entries of one triangle, with the diagonal."""
        return self[self.sides != -side]


class Symmetry:
    """What the entries so far show of a matrix's two triangles."""

    def __init__(self) -> None:
        self.side = 0
        """The triangle that is passed on: the first to have an entry."""
        self._counters: defaultdict[int, Array] = defaultdict(partial(np.zeros, BUCKETS))
        self._allowed = 0.0
        """How far the triangles may differ through rounding, in the Frobenius norm."""

    def one_triangle(self, entries: Stored) -> Updates:
        """Add entries to the comparison, and return those in the triangle that is passed on."""
        sides, values = entries.sides, entries.deltas.astype(float)
        if not self.side and sides.any():
            self.side = int(sides[sides != 0][0])
        words = _words_of_pairs(*entries.places)
        buckets, signed = (
            (words % np.uint64(BUCKETS)).astype(np.intp),
            np.where(words >> np.uint64(63), -values, values),
        )
        for side in (UPPER, LOWER):
            self._counters[side] += np.bincount(buckets, signed * (sides == side), BUCKETS)
        bits = min(precision_of(values), SINGLE if entries.deltas.dtype == np.float32 else DOUBLE)
        share = ROUNDING if bits == DOUBLE else rank_tolerance(bits)
        self._allowed = math.hypot(self._allowed, share * np.linalg.norm(values[values != np.floor(values)]))
        return entries.within(self.side or UPPER)

    def include(self, other: "Symmetry") -> None:
        """Merge in the comparison of another part of the same matrix."""
        self.side, self._allowed = self.side or other.side, math.hypot(self._allowed, other._allowed)
        for side, counters in other._counters.items():
            self._counters[side] += counters

    def require_symmetric_or_triangular(self) -> None:
        if not self.side:
            return
        upper, lower = self._counters[UPPER], self._counters[LOWER]
        gaps = np.maximum(np.abs(upper - lower) - ROUNDING * np.abs(upper), 0)
        if upper.any() and lower.any() and np.linalg.norm(gaps) > self._allowed:
            raise InvalidInput(
                "the matrix was created as symmetric, but this one has entries in both triangles, and they differ: "
                "send one triangle or (A + Aᵀ) / 2, or use a matrix that is not symmetric"
            )


def _words_of_pairs(rows: Array, cols: Array) -> Array:
    """Return a hash that an entry shares with its mirror entry."""
    words = np.zeros(len(rows), np.uint64)
    for part in (np.minimum(rows, cols), np.maximum(rows, cols), 0):
        words = (words + np.asarray(part).astype(np.uint64) + np.uint64(1)) * GAMMA
        words ^= words >> np.uint64(32)
    return words
