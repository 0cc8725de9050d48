"""The pairs that a stream has had lately, each with the last window that had it.

They are too many for the cache, so each lies in its own slot, and a look-up reads memory once. In a `Table`, whose
records keep their places, it would do so twice.
"""

from typing import Any, NamedTuple

import numpy as np

from schatten_sketches.arrays import Array
from schatten_sketches.compiled import compiled, inlined
from schatten_sketches.findings.table import KEPT, tie_breaker
from schatten_sketches.hashing import bucket, mix
from schatten_sketches.hashing.distinct import SALT
from schatten_sketches.intrinsics import AHEAD, prefetch

PAIR = np.dtype([("id", "i8"), ("seen", "i4")])
"""`seen` is the count of windows with pairs, up to the last that had this one. It is 0 in an empty slot."""


class RecentPairs(NamedTuple):
    slots: Any
    """They are nearly in the order of their salted hashes, so a move to a new table reads and writes in order."""
    size: Array
    """Its one item is the count of the pairs."""
    salt: np.uint64
    room: int
    """The most pairs that it has between two windows."""

    @classmethod
    def of(cls, pairs: Array, room: int, capacity: int = 0) -> "RecentPairs":
        slots = np.zeros(1 << (3 * max(len(pairs), capacity) // 2).bit_length(), PAIR)
        recent = cls(slots, np.zeros(1, np.int64), SALT, room)
        if len(pairs):
            _insert(recent, pairs)
        return recent

    def listed(self) -> Array:
        return _seen_after(self, 0)

    def ready_for(self, lengths: Array) -> "RecentPairs":
        """Return it with the slots for windows of so many pairs each."""
        capacity = int(min(self.size[0] + lengths.sum(), max(self.size[0], self.room) + lengths.max()))
        return self if 3 * capacity < 2 * len(self.slots) else RecentPairs.of(self.listed(), self.room, capacity)


@inlined
def _first_slot(recent: RecentPairs, pair: int) -> np.uint64:
    return bucket(mix(np.uint64(pair) + recent.salt), len(recent.slots))


@inlined
def _slot_of(recent: RecentPairs, pair: int) -> np.uint64:
    """Return the slot that has a pair, or else the empty one that is to have it."""
    slots, slot = recent.slots, _first_slot(recent, pair)
    while slots[slot]["seen"] and slots[slot]["id"] != pair:
        slot = (slot + np.uint64(1)) & np.uint64(len(slots) - 1)
    return slot


@compiled()
def see(recent: RecentPairs, pairs: Array, window: int) -> Array:
    """Note that a window has these pairs. Return the window in which each was seen before, or 0."""
    before, added = np.empty(len(pairs), np.int32), 0
    for i, pair in enumerate(pairs):
        prefetch(recent.slots, _first_slot(recent, pairs[min(i + AHEAD, len(pairs) - 1)]))
        slot = recent.slots[_slot_of(recent, pair)]
        before[i], added = slot["seen"], added + (slot["seen"] == 0)
        slot["id"], slot["seen"] = pair, window
    recent.size[0] += added
    return before


@compiled()
def forget(recent: RecentPairs, expired: int) -> None:
    """If it is past its room, forget the pairs last seen up to window `expired`, and then the oldest as needed."""
    if recent.size[0] <= recent.room:
        return
    kept = _seen_after(recent, expired)
    excess = len(kept) - int(KEPT * recent.room)
    if excess > 0:
        worth = np.array([pair["seen"] + tie_breaker(pair["id"]) for pair in kept])
        kept = kept[worth >= np.partition(worth, excess)[excess]]
    recent.slots["seen"][:] = 0
    _insert(recent, kept)


@compiled()
def _seen_after(recent: RecentPairs, window: int) -> Array:
    found, count = np.empty(recent.size[0] + 1, recent.slots.dtype), 0
    for slot in recent.slots:
        found[count], count = slot, count + (slot["seen"] > max(window, 0))
    return found[:count]


@compiled()
def _insert(recent: RecentPairs, pairs: Array) -> None:
    """Fill an empty table."""
    for pair in pairs:
        recent.slots[_slot_of(recent, pair["id"])] = pair
    recent.size[0] = len(pairs)
