"""What a state remembers of its keys, so that it can say which are behind a singular value.

Entries know their own indices, and need only the names of text keys. A sketch has forgotten its indices, so a sample
goes with it. Each update draws the *rank* u / |delta|, with u uniform in (0, 1). A key has the least rank of its
updates, and the keys of least rank are kept. So a key's chance rises with all the weight that it ever had, and the
sample of a sum is the best of both samples.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from schatten_sketches.arrays import Array, Floats
from schatten_sketches.batch import Batch, Rows, Updates, compact_values
from schatten_sketches.compiled import compiled
from schatten_sketches.hashing import GAMMA, mix
from schatten_sketches.hashing.distinct import distinct, sifted
from schatten_sketches.hashing.names import Names
from schatten_sketches.spec import Spec

KEYS_PER_SIZE = 32  # in the sample of a hashed side. benchmarks/vectors.py shows what it finds
KEY_BYTES = 16
MIN_CHANCE = 1 / 64  # of a batch's typical update, while there is room: one huge delta must not hide all others
PENDING = 4  # times the entries' bytes, which their names take at most. So they are seldom settled before a sketch
MAX_PARTS, MIN_PENDING = 64, 1 << 16  # the second in bytes


class KeyRoom(NamedTuple):
    keys: tuple[int, int]
    """The most keys of rows and of columns. A side that is kept whole, or that the kind cannot name, has none."""
    bytes: int
    """The most bytes for the keys of one side that have names."""

    @classmethod
    def of(cls, spec: Spec, name_bytes: int) -> "KeyRoom":
        rows, cols = (0 if side.whole or spec.traits.sampled else KEYS_PER_SIZE * side.size for side in spec.sides)
        return cls((0 if spec.traits.takes_rows else rows, cols), name_bytes)


@dataclass(frozen=True)
class Keys:
    """The sampled keys of one side."""

    indices: Array
    ranks: Floats
    """Infinite for a key that was not drawn, and is here only for its name."""
    names: Names | None = None

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, part: Array) -> "Keys":
        """Return some of the keys in arrays of their own."""
        return Keys(self.indices[part], self.ranks[part], None if self.names is None else self.names[part].packed())

    def copy(self) -> "Keys":
        return self[np.arange(len(self))]

    @property
    def nbytes(self) -> int:
        return KEY_BYTES * len(self) + (0 if self.names is None else self.names.nbytes)

    @staticmethod
    def union(parts: Sequence["Keys"]) -> "Keys":
        """Return each key once, with its least rank, and its name if any part knows it."""
        indices = np.concatenate([part.indices for part in parts])
        firsts, numbers = distinct(indices)
        ranks = np.full(len(firsts), np.inf)
        np.minimum.at(ranks, numbers, np.concatenate([part.ranks for part in parts]))
        if all(part.names is None for part in parts):
            return Keys(indices[firsts], ranks)
        names = Names.join([Names.unknown(len(part)) if part.names is None else part.names for part in parts])
        known = np.flatnonzero(names.lengths)
        firsts[numbers[known]] = known
        return Keys(indices[firsts], ranks, names[firsts])

    def first(self, order: Floats, count: int, most_bytes: int) -> Array:
        """Return the positions of up to `count` keys with the smallest finite `order`.

        If the keys have names, they are also limited to `most_bytes` in all.
        """
        places = np.flatnonzero(order < np.inf)
        if len(places) > count:
            places = np.sort(places[np.argpartition(order[places], count)[:count]])
        if self.names is None:
            return places
        sizes = KEY_BYTES + Names.OVERHEAD + self.names.lengths[places]
        if sizes.sum() > most_bytes:
            by_order = np.argsort(order[places], kind="stable")
            places = np.sort(places[by_order[np.cumsum(sizes[by_order]) <= most_bytes]])
        return places


NO_KEYS = Keys(np.empty(0, np.int64), np.empty(0))


@dataclass(frozen=True)
class KeySample:
    """An immutable sample of keys. New keys are buffered, and merged by `settled`, so that a small batch is cheap."""

    held: tuple[Keys, Keys] = (NO_KEYS, NO_KEYS)
    """The keys of the rows and of the columns. Each is distinct, and within its room."""
    cutoffs: tuple[float, float] = (math.inf, math.inf)
    """No key of a greater rank would be kept."""
    pending: tuple[tuple[Keys, Keys], ...] = ()
    pending_bytes: int = 0

    @property
    def nbytes(self) -> int:
        return self.held[0].nbytes + self.held[1].nbytes + self.pending_bytes

    def is_due(self, room: KeyRoom, entry_bytes: int) -> bool:
        """Return whether enough is pending to be worth settling, which takes a pass over the state's entries too."""
        return self.pending_bytes > max(self.nbytes / 2, PENDING * min(entry_bytes, room.bytes), MIN_PENDING)

    def parts(self, axis: int) -> list[Keys]:
        """Return the keys of one side: the held ones, and then each pending part."""
        return [pair[axis] for pair in (self.held, *self.pending)]

    def _with(self, *pairs: tuple[Keys, Keys]) -> "KeySample":
        pending = self.pending + pairs
        size = self.pending_bytes + sum(rows.nbytes + cols.nbytes for rows, cols in pairs)
        if len(pending) > MAX_PARTS:
            rows, cols = (Keys.union(side).copy() for side in zip(*pending, strict=True))
            pending, size = ((rows, cols),), rows.nbytes + cols.nbytes
        return KeySample(self.held, self.cutoffs, pending, size)

    def __add__(self, other: "KeySample") -> "KeySample":
        return self._with(other.held, *other.pending) if self.nbytes or other.nbytes else self

    def scaled(self, factor: float) -> "KeySample":
        """Scale a settled sample with its matrix."""
        with np.errstate(over="ignore", divide="ignore"):
            rows, cols = (Keys(keys.indices, keys.ranks / abs(factor), keys.names) for keys in self.held)
        return KeySample((rows, cols))

    def with_names(self, updates: Updates, room: KeyRoom) -> "KeySample":
        """Add the names of updates that went into entries."""
        if updates.names is None or not any(room.keys):
            return self
        sides = zip((updates.rows, updates.cols), updates.names, strict=True)
        chosen = ((indices, names, distinct(indices)[0]) for indices, names in sides)
        rows, cols = (Keys(i[at], np.full(len(at), np.inf), names[at].packed()) for i, names, at in chosen)
        return self._with((rows, cols))

    def with_draws(self, batch: Batch, room: KeyRoom, mass: float, salt: int) -> "KeySample":
        """Draw keys from a batch that went into a sketch, whose deltas now have this total magnitude."""
        if not any(room.keys) or not mass:
            return self
        updates = _by_column(batch) if isinstance(batch, Rows) else batch
        if not len(updates):
            return self
        cutoff = max(cutoff for cutoff, count in zip(self.cutoffs, room.keys, strict=True) if count)
        word = np.uint64(hash((salt, int(updates.rows[0]), int(updates.cols[-1]))) % 2**64)
        drawn, ranks = _drawn(compact_values(updates.deltas), max(room.keys) / mass, cutoff, word)
        if not len(drawn):
            return self
        sides = zip((updates.rows, updates.cols), updates.names or (None, None), room.keys, strict=True)
        rows, cols = (
            Keys(indices[drawn].astype(np.int64), ranks, None if names is None else names[drawn].packed())
            if count
            else NO_KEYS
            for indices, names, count in sides
        )
        return self._with((rows, cols))

    def settled(self, room: KeyRoom, entries: Updates | None, all_occur: bool) -> "KeySample":
        """Merge the pending keys, and keep those of least rank.

        If the state has `entries`, keep instead the names of the heaviest keys that still occur in them. With
        `all_occur` they need not be weighed, unless they pass the room.
        """
        sides = [[part for part in self.parts(axis) if len(part)] or [NO_KEYS] for axis in (0, 1)]
        if entries is None:
            held, cutoffs = zip(*map(partial(_least_ranked, most_bytes=room.bytes), sides, room.keys), strict=True)
            return KeySample(held, cutoffs)
        rows, cols = (
            _heaviest(parts, indices, entries.deltas, room.bytes, all_occur)
            for parts, indices in zip(sides, (entries.rows, entries.cols), strict=True)
        )
        return KeySample((rows, cols))


EMPTY = KeySample()


def names_among(parts: Sequence[Keys], indices: Array) -> Names:
    """Return the name of each of these indices, where any of the parts knows it."""
    keys, names = [], []
    for part in parts:
        if part.names is not None:
            places = sifted(part.indices, indices)
            places = places[part.names[places].lengths > 0]
            keys.append(part.indices[places])
            names.append(part.names[places].packed())
    count, (firsts, numbers) = sum(map(len, keys)), distinct(np.concatenate([*keys, indices], dtype=np.int64))
    return Names.join([*names, Names.unknown(1)])[np.minimum(firsts[numbers[count:]], count)]


def _least_ranked(parts: list[Keys], count: int, most_bytes: int) -> tuple[Keys, float]:
    """Return the keys of least rank, and the rank past which no other would be kept."""
    keys = Keys.union(_drawn_among(parts))
    held = keys[keys.first(keys.ranks, count, most_bytes)]
    is_full = len(held) < np.count_nonzero(keys.ranks < np.inf) or len(held) == count
    return held, float(held.ranks.max(initial=0)) if is_full else math.inf


def _heaviest(parts: list[Keys], indices: Array, deltas: Array, most_bytes: int, all_occur: bool) -> Keys:
    """Return the heaviest of the keys that occur in some entries. Beside entries, no one part has a key twice."""
    keys = parts[0] if len(parts) == 1 else Keys.union(parts)
    if all_occur and keys.nbytes <= most_bytes:
        return keys if len(parts) == 1 else keys.copy()
    weights = _weights(keys.indices, indices, deltas)
    return keys[keys.first(np.where(weights > 0, -weights, np.inf), len(keys), most_bytes)]


def _drawn_among(parts: list[Keys]) -> list[Keys]:
    """Leave out most of the keys that were never drawn. A state that has just become a sketch has very many."""
    drawn = np.concatenate([part.indices[part.ranks < np.inf] for part in parts])
    return [part if np.isfinite(part.ranks).all() else part[sifted(part.indices, drawn)] for part in parts]


def _weights(keys: Array, indices: Array, deltas: Array) -> Array:
    """Return the total magnitude at each of some distinct keys."""
    numbers = distinct(np.concatenate([keys, indices], dtype=np.int64))[1][len(keys) :]
    return np.bincount(numbers, np.abs(deltas, dtype=float), len(keys))[: len(keys)]


def _by_column(rows: Rows) -> Updates:
    """Return the rows as kind "rows" adds them: squared, and on the diagonal."""
    if rows.starts is None:
        columns, squares = np.arange(rows.values.shape[1]), np.einsum("ij,ij->j", rows.values, rows.values, dtype=float)
        return Updates(columns, columns, squares)
    return Updates(rows.indices, rows.indices, np.square(rows.values, dtype=float))


@compiled(error_model="numpy")
def _drawn(deltas: Array, fair: float, cutoff: float, salt: np.uint64) -> tuple[Array, Floats]:
    """Return the places and ranks of the updates that may be kept. Ranks under `fair` would about fill the sample.

    The u of successive updates step by the golden ratio, which is cheaper than a hash, and even along any period.
    """
    a, b, c = abs(np.float64(deltas[0])), abs(np.float64(deltas[len(deltas) // 2])), abs(np.float64(deltas[-1]))
    typical = max(min(a, b), min(max(a, b), c))  # the middle one, which a rare huge delta does not move
    bound = min(max(fair, MIN_CHANCE / typical if typical else 0.0), cutoff)
    places, ranks, count = np.empty(len(deltas), np.int64), np.empty(len(deltas)), 0
    word = mix(salt)
    for i in range(len(deltas)):
        u = (np.int64(word >> np.uint64(11)) + 1) * 2.0**-53
        word += GAMMA
        size = abs(np.float64(deltas[i]))
        if u < bound * size:
            places[count], ranks[count] = i, u / size
            count += 1
    return places[:count].copy(), ranks[:count].copy()
