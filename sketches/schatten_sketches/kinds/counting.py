"""Fast loops for the common case: many integer deltas, added to a sketch whose columns are hashed.

An addition at a random place in a block waits for the L2 cache. So for each block of the rows, the updates are first
distributed into *bins*, one for each bucket and sign. The updates of one bucket touch only one row of each block, and
four such rows fit in the L1 cache as 32-bit integers. A full bin is flushed into the sketch at once, and reused.

All that an update needs of one side is packed into one *word*: its delta in the high bits, and then a *field* for each
of four blocks. A field is a bucket, followed by a sign bit. Each sign has counters of its own.
"""

import numpy as np

from schatten_sketches.arrays import Array, Words
from schatten_sketches.compiled import compiled, inlined
from schatten_sketches.hashing import bucket, four_draws
from schatten_sketches.kinds.kernel import add_measured

FIELDS, FIELD_BITS = 4, 11  # a constant width spares the loops a fifth of their instructions
MAX_WIDTH, DELTA_LIMIT = 1 << (FIELD_BITS - 1), 1 << (63 - FIELDS * FIELD_BITS)
BIN = 776  # words. Two bins of the largest deltas fit in a counter, and a power of two would alias in cache
_ONE = np.uint64(1)


def takes(deltas: Array, mass: float) -> bool:
    """Return whether each of these whole deltas fits in a word."""
    return mass < DELTA_LIMIT or max(float(deltas.max()), -float(deltas.min())) < DELTA_LIMIT


def fill(blocks: Array, keys: tuple[Words, Words], rows: Array, cols: Array, deltas: Array) -> float:
    """Add updates as `kernel.fill` does."""
    down, across, height, width = blocks.shape
    tops, lost = range(0, down, FIELDS), 0.0
    bins = np.empty(2 * height * BIN, np.uint64)
    col_words, *row_words = np.empty((1 + len(tops), len(deltas)), np.uint64)
    if len(keys[0]):
        for top, words in zip(tops, row_words, strict=True):
            _pack(rows, np.resize(keys[0][top:], FIELDS), height, deltas, words)
    else:  # the rows are kept whole, and each is its own bucket
        np.left_shift(rows, _ONE, out=row_words[0])
    for left in range(0, across, FIELDS):
        _pack(cols, np.resize(keys[1][left:], FIELDS), width, deltas, col_words)
        for a in range(down):
            four = blocks[a, left : left + FIELDS]
            lost += _add(four, row_words[a // FIELDS], a % FIELDS, col_words, bins, a == left == 0)
    return lost


@inlined
def _with_field(word: np.uint64, drawn: np.uint64, width: int) -> np.uint64:
    return (word << np.uint64(FIELD_BITS)) | (bucket(drawn, width) << _ONE) | (drawn & _ONE)


@inlined
def _field(word: np.uint64, field: int) -> np.uint64:
    return (word >> np.uint64(FIELD_BITS * field)) & np.uint64((1 << FIELD_BITS) - 1)


@compiled()
def _pack(indices: Array, keys: Words, width: int, deltas: Array, words: Words) -> None:
    four = keys[0], keys[1], keys[2], keys[3]
    for i in range(len(deltas)):
        a, b, c, d = four_draws(four, indices[i])
        word = _with_field(np.uint64(np.int32(deltas[i])), d, width)
        words[i] = _with_field(_with_field(_with_field(word, c, width), b, width), a, width)


@compiled()
def _add(blocks: Array, row_words: Words, field: int, col_words: Words, bins: Words, measured: bool) -> float:
    """Add into blocks that lie side by side. Return the rounding error in the first, if that is to be measured."""
    lengths, counters = np.zeros(2 * blocks.shape[1], np.uint16), np.zeros((FIELDS, 2 * blocks.shape[2]), np.int32)
    done, lost = _deal(row_words, field, col_words, bins, lengths), 0.0
    while done < len(row_words):
        lost += _empty(blocks, np.int64(_field(row_words[done], field) >> _ONE), bins, lengths, counters, measured)
        done += _deal(row_words[done:], field, col_words[done:], bins, lengths)
    for row in range(blocks.shape[1]):
        lost += _empty(blocks, row, bins, lengths, counters, measured)
    return lost


@compiled()
def _deal(row_words: Words, field: int, col_words: Words, bins: Words, lengths: Array) -> int:
    """Put updates into their bins until one finds its bin full, and return how many were placed."""
    for i in range(len(row_words)):
        code = _field(row_words[i], field)
        length = lengths[code]
        if length == BIN:
            return i
        bins[code * np.uint64(BIN) + length], lengths[code] = col_words[i], length + 1
    return len(row_words)


@inlined
def _count(bins: Words, code: int, lengths: Array, sign: int, counters: Array) -> None:
    """Move one bin into the counters."""
    words, a, b, c, d = bins[code * BIN :][: lengths[code]], counters[0], counters[1], counters[2], counters[3]
    for i in range(len(words)):
        word = words[i]
        delta = np.int32(sign * (np.int64(word) >> (FIELDS * FIELD_BITS)))
        a[_field(word, 0)] += delta
        b[_field(word, 1)] += delta
        c[_field(word, 2)] += delta
        d[_field(word, 3)] += delta
    lengths[code] = 0


@compiled()
def _empty(blocks: Array, row: int, bins: Words, lengths: Array, counters: Array, measured: bool) -> float:
    """Move the two bins of a bucket into its row of each block."""
    _count(bins, 2 * row, lengths, 1, counters)
    _count(bins, 2 * row + 1, lengths, -1, counters)
    lost = 0.0
    for b in range(len(blocks)):
        sums, counts = blocks[b, row], counters[b]
        if measured and b == 0:
            for col in range(len(sums)):
                lost += add_measured(sums, col, np.int32(counts[2 * col] - counts[2 * col + 1]))
        else:
            for col in range(len(sums)):
                sums[col] += np.int32(counts[2 * col] - counts[2 * col + 1])
    counters[:] = 0
    return lost
