"""The *survey*: what a window keeps for the detectors once it has become a sketch, and no longer has its entries.

It keeps the entries whose hash is smallest, with their exact values. Every window samples by the same hash, so a pair
that is new to the sample is new to the stream. It also keeps a count-min table of each side's totals. The survey of a
sum is made from those of its terms. Neither part depends on the order of the updates, but for deltas that cancel in one
cell: the table has their magnitudes only if they came after the window became a sketch.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from schatten_sketches import hashing
from schatten_sketches.arrays import Array, Floats, Words, frozen
from schatten_sketches.batch import Updates, widened
from schatten_sketches.compiled import compiled
from schatten_sketches.hashing import draw, mix
from schatten_sketches.hashing.distinct import distinct
from schatten_sketches.hashing.names import Names
from schatten_sketches.spec import Spec

EVERY_HASH = 2**64 - 1
PAIRS_PER_SIZE, COUNTERS_PER_SIZE = 32, 8
MIN_SIZE, MAX_SIZE = 32, 8192  # the sizes between which a survey grows with its sketch
DEPTH = 4  # counters for each key, each placed by 16 bits of one hash
MAX_PENDING = 64  # pieces


@lru_cache(maxsize=1024)
def hash_keys(spec: Spec) -> Words:
    """Return the keys of the hash for rows and for columns."""
    return hashing.stream_keys(spec.seed, hashing.SURVEYS, 2)


def pair_hashes(keys: Words, updates: Updates) -> Words:
    rows, cols = (frozen(indices, np.int64).view(np.uint64) for indices in (updates.rows, updates.cols))
    return _pair_hashes(keys, rows, cols)


def sample_bound(hashes: Words, room: int, bound: int = EVERY_HASH) -> int:
    """Return the greatest bound, up to `bound`, that admits at most `room` distinct hashes."""
    if len(hashes) <= room:
        return bound
    trial = int(2**64 * 1.25 * (room + 1) / len(hashes))  # enough, unless hashes repeat
    while True:
        low = hashes[hashes <= np.uint64(min(trial, bound))]
        if len(low) > room:
            found = low[distinct(low.view(np.int64))[0]]
            if len(found) > room:
                return int(np.partition(found, room)[room]) - 1
        if trial >= bound:
            return bound
        trial *= 4


def dimensions(spec: Spec) -> tuple[int, int]:
    """Return the most sampled pairs, and the width of the table of totals."""
    size = min(max(*spec.sizes, MIN_SIZE), MAX_SIZE)
    return PAIRS_PER_SIZE * size, COUNTERS_PER_SIZE * size


@dataclass(eq=False)
class Survey:
    spec: Spec
    totals: Floats
    """The magnitudes of the deltas, added up by side, depth and place."""
    bound: int = EVERY_HASH
    """Exactly the pairs whose hash is at most this are sampled."""
    held: Updates = field(default_factory=lambda: Updates.join([]))
    """Each sampled pair once, with the sum of its deltas, even if that is zero."""
    pending: tuple[Updates, ...] = ()
    """Later updates to sampled pairs. They are added up now and then, so that a small batch costs little."""

    @classmethod
    def zero(cls, spec: Spec) -> "Survey":
        return cls(spec, np.zeros((2, DEPTH, dimensions(spec)[1])))

    @property
    def nbytes(self) -> int:
        return self.totals.nbytes + sum(piece.nbytes for piece in (self.held, *self.pending))

    def copy(self) -> "Survey":
        return replace(self, totals=self.totals.copy())

    def add(self, updates: Updates, named: Callable[[Updates], Updates] | None = None) -> None:
        """Add updates. If they lack their names, `named` gives those of the few that are sampled."""
        (rows, cols, deltas), keys = widened(updates), hash_keys(self.spec)
        _add_totals(self.totals[0], keys[0], rows, deltas)
        _add_totals(self.totals[1], keys[1], cols, deltas)
        self._offer(updates, named)

    def merge(self, other: "Survey") -> None:
        self.totals += other.totals
        self.bound = min(self.bound, other.bound)
        self._offer(Updates.join([other.held, *other.pending]))

    def settled(self) -> "Survey":
        """Return the same survey with nothing pending, and within its room. It shares the table of totals."""
        if not self.pending:
            return self
        held, bound = self._sample_of(Updates.join([self.held, *self.pending]))
        return Survey(self.spec, self.totals, bound, held)

    def total_upper_bounds(self, axis: int, indices: Array) -> Floats:
        """Return an upper bound on the total of each of these keys."""
        words = hashing.draws(hash_keys(self.spec)[axis], frozen(indices, np.int64).view(np.uint64))
        pieces = words[:, None] >> (16 * np.arange(DEPTH, dtype=np.uint64)) & np.uint64(0xFFFF)
        places = (pieces * np.uint64(self.totals.shape[2]) >> np.uint64(16)).astype(np.int64)
        return self.totals[axis, np.arange(DEPTH), places].min(axis=1)

    def _offer(self, updates: Updates, named: Callable[[Updates], Updates] | None = None) -> None:
        piece, self.bound = self._sample_of(updates)
        self.pending = (*self.pending, named(piece) if named else piece)
        if len(self.pending) > MAX_PENDING or sum(map(len, self.pending)) > dimensions(self.spec)[0]:
            settled = self.settled()
            self.held, self.bound, self.pending = settled.held, settled.bound, ()

    def _sample_of(self, updates: Updates) -> tuple[Updates, int]:
        """Return the sums of those updates that the sample has room for, in arrays of their own, and its new bound."""
        hashes = pair_hashes(hash_keys(self.spec), updates)
        bound = sample_bound(hashes, dimensions(self.spec)[0], self.bound)
        chosen = np.flatnonzero(hashes <= np.uint64(bound))
        firsts, numbers = distinct(hashes[chosen].view(np.int64))
        sums, places = np.bincount(numbers, updates.deltas[chosen], len(firsts)).astype(float), chosen[firsts]
        rows, cols = (side[places].astype(np.int64) for side in (updates.rows, updates.cols))
        if updates.names is None:
            return Updates(rows, cols, sums), bound
        row_names, col_names = (_known_names(names[chosen], firsts, numbers) for names in updates.names)
        return Updates(rows, cols, sums, names=(row_names, col_names)), bound


def _known_names(names: Names, firsts: Array, numbers: Array) -> Names:
    """Return one name for each number: a known one, if any of its updates has that."""
    places, known = firsts.astype(np.int64), np.flatnonzero(names.lengths)
    places[numbers[known]] = known
    return names[places].packed()


@compiled(brief=True)
def _pair_hashes(keys: Words, rows: Words, cols: Words) -> Words:
    hashes, key = np.empty(len(rows), np.uint64), keys[0]
    for i in range(len(rows)):
        hashes[i] = mix(draw(key, rows[i]) + cols[i])
    return hashes


@compiled(brief=True)
def _add_totals(table: Floats, key: np.uint64, indices: Words, deltas: Floats) -> None:
    width = np.uint64(table.shape[1])
    for i in range(len(indices)):
        word, size = draw(key, indices[i]), abs(deltas[i])
        for depth in range(DEPTH):
            table[depth, (word >> np.uint64(16 * depth) & np.uint64(0xFFFF)) * width >> np.uint64(16)] += size
