"""A bounded hash table of records, for compiled loops. Each record has an `id`, and starts as zeros."""

from typing import Any, NamedTuple

import numpy as np

from schatten_sketches.arrays import Array, Floats
from schatten_sketches.compiled import compiled, inlined
from schatten_sketches.hashing import mix
from schatten_sketches.hashing.distinct import SALT

KEPT = 0.75  # of a table's room is kept when it is trimmed, so that it is seldom trimmed


class Table(NamedTuple):
    records: Any
    size: Array
    """Its one item is the count of the records in use."""
    slots: Array
    """The place of a record plus one, or 0 for none."""
    salt: np.uint64

    @classmethod
    def of(cls, records: Array, more: int = 0) -> "Table":
        """Return a table with a copy of these records, and room for `more`."""
        capacity = len(records) + more
        slots = np.zeros(1 << (3 * capacity // 2).bit_length(), np.uint32)
        table = cls(np.zeros(capacity, records.dtype), np.array([len(records)]), slots, SALT)
        table.records[: len(records)] = records
        if len(records):
            _index(table)
        return table

    @property
    def used(self) -> Array:
        return self.records[: self.size[0]]

    def with_room(self, count: int) -> "Table":
        """Return it with room for so many more records. A new one has more than that, so that it is seldom outgrown."""
        return self if spare(self) >= count else Table.of(self.used, count + (count + len(self.used)) // 2)


@inlined
def spare(table: Table) -> int:
    return len(table.records) - int(table.size[0])


@inlined
def locate(table: Table, key: int) -> int:
    """Return the place of a key's record, which is added if there is none."""
    mask = np.uint64(len(table.slots) - 1)
    slot = mix(np.uint64(key) + table.salt) & mask
    while table.slots[slot] and table.records[table.slots[slot] - 1]["id"] != key:
        slot = (slot + np.uint64(1)) & mask
    if not table.slots[slot]:
        table.records[table.size[0]]["id"] = key
        table.size[0] += 1
        table.slots[slot] = table.size[0]
    return int(table.slots[slot]) - 1


@inlined
def tie_breaker(key: int) -> float:
    """Return a number in [0, 1) that depends on the key alone."""
    return float(mix(np.uint64(key)) >> np.uint64(11)) / 2.0**53


@compiled()
def trim(table: Table, worth: Floats, room: int) -> None:
    """Keep only the records that are worth most. The others' places are used again."""
    dropped = len(worth) - int(KEPT * room)
    least, kept, blank = np.partition(worth, dropped)[dropped], 0, np.zeros(1, table.records.dtype)
    for place in range(len(worth)):
        if worth[place] >= least:
            table.records[kept], kept = table.records[place], kept + 1
    for place in range(kept, len(worth)):
        table.records[place] = blank[0]
    table.size[0] = kept
    table.slots[:] = 0
    _index(table)


@compiled()
def _index(table: Table) -> None:
    """Fill the empty slots. The ids are distinct, so none is compared."""
    mask = np.uint64(len(table.slots) - 1)
    for place in range(table.size[0]):
        slot = mix(np.uint64(table.records[place]["id"]) + table.salt) & mask
        while table.slots[slot]:
            slot = (slot + np.uint64(1)) & mask
        table.slots[slot] = place + 1
