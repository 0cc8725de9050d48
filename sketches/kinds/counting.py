"""The loops for the usual stream: many small whole deltas, added to a sketch whose columns are hashed.

An addition at a random place in a block waits for the second-level cache. So for each block of the rows, the updates
are first sorted by their bucket. Those of one bucket reach only one row of each block, and four such rows fit in the
first-level cache as 32-bit integers.

All that an update needs of one side is one *word*: its delta, above a *field* for each of four blocks. A field is a
bucket, above a bit for the sign. The additions of each sign have counters of their own, so none is negated.
"""

import numpy as np

from sketches.arrays import Array, Floats, Words
from sketches.compiled import compiled, inlined
from sketches.hashing import bucket, four_draws
from sketches.kinds.kernel import add_measured

FIELDS, FIELD_BITS = 4, 11  # a constant width spares the loops a fifth of their instructions
MOST_WIDTH, DELTA_LIMIT = 1 << (FIELD_BITS - 1), 1 << (63 - FIELDS * FIELD_BITS)
_ONE = np.uint64(1)
_SIGNS = np.uint64(sum(1 << (FIELD_BITS * field) for field in range(FIELDS)))


def takes(blocks: Array, deltas: Floats, mass: float) -> bool:
    """Say whether these whole deltas and the blocks' buckets fit in a word, and the sums in the counters."""
    small = mass < DELTA_LIMIT or (mass < 2**31 and max(deltas.max(), -deltas.min()) < DELTA_LIMIT)
    return small and max(blocks.shape[2:]) <= MOST_WIDTH


def fill(blocks: Array, keys: tuple[Words, Words], rows: Words, cols: Words, deltas: Floats) -> float:
    """Add updates as `kernel.fill` does."""
    down, across, height, width = blocks.shape
    tops, lost = range(0, down, FIELDS), 0.0
    in_order, col_words, *row_words = np.empty((2 + len(tops), len(deltas)), np.uint64)
    if len(keys[0]):
        for top, words in zip(tops, row_words, strict=True):
            _pack(rows, np.resize(keys[0][top:], FIELDS), height, deltas, words)
    else:  # the rows are kept whole, and each is its own bucket
        np.left_shift(rows, _ONE, out=row_words[0])
    for left in range(0, across, FIELDS):
        _pack(cols, np.resize(keys[1][left:], FIELDS), width, deltas, col_words)
        for a in range(down):
            ends = _sort(row_words[a // FIELDS], a % FIELDS, height, col_words, in_order)
            lost += _add(blocks[a, left : left + FIELDS], in_order, ends, a == left == 0)
    return lost


@inlined
def _with_field(word: np.uint64, drawn: np.uint64, width: int) -> np.uint64:
    return (word << np.uint64(FIELD_BITS)) | (bucket(drawn, width) << _ONE) | (drawn & _ONE)


@inlined
def _field(word: np.uint64, field: int) -> np.uint64:
    return (word >> np.uint64(FIELD_BITS * field)) & np.uint64((1 << FIELD_BITS) - 1)


@compiled()
def _pack(indices: Words, keys: Words, width: int, deltas: Floats, words: Words) -> None:
    four = keys[0], keys[1], keys[2], keys[3]
    for i in range(len(deltas)):
        a, b, c, d = four_draws(four, indices[i])
        word = _with_field(np.uint64(np.int32(deltas[i])), d, width)
        words[i] = _with_field(_with_field(_with_field(word, c, width), b, width), a, width)


@compiled()
def _sort(row_words: Words, field: int, height: int, col_words: Words, in_order: Words) -> Array:
    """Return a counting sort by one field of the rows, whose sign each word takes on.

    Returns where each bucket ends.
    """
    places = np.zeros(height, np.uint32)
    for i in range(len(row_words)):
        places[_field(row_words[i], field) >> _ONE] += 1
    places = (np.cumsum(places) - places).astype(np.uint32)
    for i in range(len(row_words)):
        row = _field(row_words[i], field)
        place = places[row >> _ONE]
        in_order[place] = col_words[i] ^ (_SIGNS * (row & _ONE))
        places[row >> _ONE] = place + 1
    return places


@compiled()
def _count(words: Words, counters: Array) -> None:
    a, b, c, d = counters[0], counters[1], counters[2], counters[3]
    for i in range(len(words)):
        word = words[i]
        delta = np.int32(np.int64(word) >> (FIELDS * FIELD_BITS))
        a[_field(word, 0)] += delta
        b[_field(word, 1)] += delta
        c[_field(word, 2)] += delta
        d[_field(word, 3)] += delta


@compiled()
def _add(blocks: Array, words: Words, ends: Array, measured: bool) -> float:
    """Return the total rounding error in the first block, if that is to be measured."""
    counters, start, lost = np.zeros((FIELDS, 2 * blocks.shape[2]), np.int32), 0, 0.0
    for row, end in enumerate(ends):
        _count(words[start:end], counters)
        for b in range(len(blocks)):
            sums, counts = blocks[b, row], counters[b]
            if measured and b == 0:
                for col in range(len(sums)):
                    lost += add_measured(sums, col, np.int32(counts[2 * col] - counts[2 * col + 1]))
            else:
                for col in range(len(sums)):
                    sums[col] += np.int32(counts[2 * col] - counts[2 * col + 1])
        counters[:], start = 0, end
    return lost
