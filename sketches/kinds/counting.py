"""The loops for the usual stream: many small whole deltas, added to a sketch whose columns are hashed.

An addition at a random place in a block waits for the second-level cache. So for each block of the rows, the updates
are first sorted by their bucket. Those of one bucket reach only one row of each block, and four such rows fit in the
first-level cache as 32-bit integers.

All that an update needs then is one *word*: its delta, above a *field* for each of four blocks of the columns. A field
is a bucket, under a bit for the sign. The additions of each sign have counters of their own, so none is negated.
"""

import numpy as np

from sketches.arrays import Array, Floats, Words
from sketches.compiled import compiled, inlined
from sketches.hashing import GAMMA, bucket, mix
from sketches.kinds.kernel import PLACE, SIGN, add_measured, encode

FIELDS = 4  # in a word
_ONE = np.uint64(1)


def takes(width: int, deltas: Floats, mass: float) -> bool:
    """Whether these whole deltas fit in a word beside the fields for this width, and their sums in the counters."""
    room = 2.0 ** (63 - FIELDS * _field_bits(width))
    return room > 1 and mass < 2**31 and (mass < room or max(deltas.max(), -deltas.min()) < room)


def fill(blocks: Array, keys: tuple[Words, Words], rows: Words, cols: Words, deltas: Floats) -> float:
    """As `kernel.fill`."""
    (row_keys, col_keys), width, lost = keys, blocks.shape[3], 0.0
    encode(rows, row_keys, blocks.shape[2], 1, row_codes := np.empty((len(blocks), len(rows)), np.uint32))
    bits, (words, in_order) = _field_bits(width), np.empty((2, len(deltas)), np.uint64)
    for first in range(0, len(col_keys), FIELDS):
        _pack(cols, np.resize(col_keys[first:], FIELDS), width, bits, deltas, words)
        for a in range(len(blocks)):
            ends = _sort(row_codes[a], words, blocks.shape[2], bits, in_order)
            lost += _add(blocks[a, first : first + FIELDS], in_order, ends, bits, a == first == 0)
    return lost


def _field_bits(width: int) -> int:
    return (width - 1).bit_length() + 1


@inlined
def _field(word: np.uint64, width: int, bits: np.uint64) -> np.uint64:
    return bucket(word, width) | ((word & _ONE) << (bits - _ONE))


@compiled()
def _pack(cols: Words, keys: Words, width: int, field_bits: int, deltas: Floats, words: Words) -> None:
    bits, (a, b, c, d) = np.uint64(field_bits), keys
    for i in range(len(deltas)):
        offset, word = cols[i] * GAMMA, np.uint64(np.int32(deltas[i]))
        word = (word << bits) | _field(mix(d + offset), width, bits)
        word = (word << bits) | _field(mix(c + offset), width, bits)
        word = (word << bits) | _field(mix(b + offset), width, bits)
        words[i] = (word << bits) | _field(mix(a + offset), width, bits)


@compiled()
def _sort(codes: Array, words: Words, buckets: int, bits: int, in_order: Words) -> Array:
    """A counting sort, which also gives each word its row's sign. Returns where each bucket ends."""
    signs = np.uint64(0)
    for field in range(FIELDS):
        signs |= _ONE << np.uint64(bits * field + bits - 1)
    places = np.zeros(buckets, np.uint32)
    for i in range(len(codes)):
        places[codes[i] & PLACE] += 1
    places = (np.cumsum(places) - places).astype(np.uint32)
    for i in range(len(codes)):
        code = codes[i]
        place = places[code & PLACE]
        in_order[place] = words[i] ^ (signs * np.uint64(code >> SIGN))
        places[code & PLACE] = place + 1
    return places


@compiled()
def _count(words: Words, field_bits: int, counters: Array) -> None:
    bits, mask = np.uint64(field_bits), np.uint64((1 << field_bits) - 1)
    a, b, c, d = counters[0], counters[1], counters[2], counters[3]
    for i in range(len(words)):
        word = words[i]
        delta = np.int32(np.int64(word) >> (FIELDS * field_bits))
        a[word & mask] += delta
        b[(word >> bits) & mask] += delta
        c[(word >> (bits + bits)) & mask] += delta
        d[(word >> (bits + bits + bits)) & mask] += delta


@compiled()
def _add(blocks: Array, words: Words, ends: Array, bits: int, measured: bool) -> float:
    """Returns the total rounding error in the first block, if that is to be measured."""
    counters, start, lost = np.zeros((FIELDS, 1 << bits), np.int32), 0, 0.0
    for row, end in enumerate(ends):
        _count(words[start:end], bits, counters)
        for b in range(len(blocks)):
            sums, plus, minus = blocks[b, row], counters[b], counters[b, 1 << (bits - 1) :]
            if measured and b == 0:
                for col in range(len(sums)):
                    lost += add_measured(sums, col, np.int32(plus[col] - minus[col]))
            else:
                for col in range(len(sums)):
                    sums[col] += np.int32(plus[col] - minus[col])
        counters[:], start = 0, end
    return lost
