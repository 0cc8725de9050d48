"""The text of many keys, in a few arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from schatten_sketches.arrays import Array, frozen
from schatten_sketches.compiled import compiled, inlined
from schatten_sketches.hashing import word_at

MAX_NAME = 256  # bytes. A longer name is kept as its beginning and CUT
MIN_CUT = MAX_NAME - 3  # the fewest bytes in such a name, since the cut falls between characters
SHORT = 16  # bytes. A name up to this long is copied as two words
CUT = "…"
_CUT = np.frombuffer(CUT.encode(), np.uint8)


@dataclass(frozen=True)
class Names:
    """A list of names. Name i is text number `places[i]` in a table that slices share. An empty name is unknown."""

    utf8: Array
    offsets: Array
    places: Array

    OVERHEAD: ClassVar[int] = 24  # bytes for each, beside its text

    @classmethod
    def of(cls, utf8: Array, lengths: Array) -> "Names":
        """Make names from texts that lie end to end."""
        offsets = np.zeros(len(lengths) + 1, np.int64)
        np.cumsum(lengths, out=offsets[1:])
        return cls(utf8, offsets, np.arange(len(lengths)))

    @classmethod
    def unknown(cls, count: int) -> "Names":
        return cls(np.empty(0, np.uint8), np.zeros(2, np.int64), np.zeros(count, np.int64))

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, part: slice | Array) -> "Names":
        return Names(self.utf8, self.offsets, self.places[part])

    @cached_property
    def lengths(self) -> Array:
        return self.offsets[1:][self.places] - self.offsets[self.places]

    @cached_property
    def nbytes(self) -> int:
        """Return the bytes that they take once they are packed."""
        return _total_length(frozen(self.offsets, np.int64), frozen(self.places, np.int64)) + self.OVERHEAD * len(self)

    def packed(self) -> "Names":
        """Return the names in a table of their own, end to end and within MAX_NAME."""
        table = frozen(self.utf8, np.uint8), frozen(self.offsets, np.int64)
        utf8, offsets = _packed(*table, frozen(self.places, np.int64))
        return Names(utf8, offsets, np.arange(len(self)))

    def texts(self) -> list[str | None]:
        spans = zip(self.offsets[self.places].tolist(), self.lengths.tolist(), strict=True)
        return [self.utf8[start : start + length].tobytes().decode(errors="replace") or None for start, length in spans]

    @staticmethod
    def join(parts: Sequence["Names"]) -> "Names":
        tables = {id(part.offsets): part for part in parts}
        if len(tables) == 1:
            return Names(parts[0].utf8, parts[0].offsets, np.concatenate([part.places for part in parts]))
        texts, offsets, firsts = [], [np.zeros(1, np.int64)], {}
        size = count = 0
        for name, table in tables.items():
            start, end = int(table.offsets[0]), int(table.offsets[-1])
            texts.append(table.utf8[start:end])
            offsets.append(table.offsets[1:] + (size - start))
            firsts[name], size, count = np.int64(count), size + end - start, count + len(table.offsets) - 1
        places = [part.places + firsts[id(part.offsets)] for part in parts]
        return Names(np.concatenate(texts), np.concatenate(offsets), np.concatenate(places))


@compiled(brief=True)
def _total_length(offsets: Array, places: Array) -> int:
    total = 0
    for place in places:
        total += offsets[place + 1] - offsets[place]
    return total


@inlined
def _copy_word(source: Array, start: int, target: Array, place: int) -> None:
    word = word_at(source, np.uint64(start))
    for j in range(8):  # this becomes one store
        target[np.uint64(place) + np.uint64(j)] = np.uint8(word >> np.uint64(8 * j) & np.uint64(255))


@compiled(brief=True)
def _packed(utf8: Array, offsets: Array, places: Array) -> tuple[Array, Array]:
    room = 0
    for place in places:
        room += min(offsets[place + 1] - offsets[place], MAX_NAME)
    packed, ends, size = np.empty(room + SHORT, np.uint8), np.zeros(len(places) + 1, np.int64), 0
    for i, place in enumerate(places):
        start, end = offsets[place], offsets[place + 1]
        too_long = end - start > MAX_NAME
        if too_long:
            end = start + MAX_NAME - len(_CUT)
            while end > start and utf8[end] & 0xC0 == 0x80:  # not within a character
                end -= 1
        if end - start <= SHORT and start + SHORT <= len(utf8):  # the next name overwrites the excess
            _copy_word(utf8, start, packed, size)
            _copy_word(utf8, start + 8, packed, size + 8)
        else:
            for j in range(end - start):
                packed[np.uint64(size + j)] = utf8[np.uint64(start + j)]
        size += end - start
        for j in range(len(_CUT) * too_long):
            packed[size + j] = _CUT[j]
        ends[i + 1] = size = size + len(_CUT) * too_long
    return packed[:size], ends
