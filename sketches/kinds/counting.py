"""The loops for the usual stream: many whole deltas, added to a sketch whose columns are hashed.

An addition at a random place in a block waits for the cache, and the less room the block takes, the shorter is the
wait. So each block's share of a chunk is first counted in integers as narrow as the deltas allow: a block of the
default size then takes 64 KB in place of 512. A counter that would overflow moves its sum to the block at once.

A *code* is a bucket, above a bit for the sign.
"""

import numpy as np

from sketches.arrays import Array, Floats, Words, frozen
from sketches.compiled import compiled
from sketches.hashing import GAMMA, bucket, mix
from sketches.kinds.kernel import RUN, add_measured

MOST_WIDTH = 1 << 15  # buckets, which is as many as a code of 16 bits has room for
SMALL = 8  # the mean magnitude up to which counters of one byte seldom overflow
_ONE = np.uint64(1)


def as_counts(deltas: Array, mass: float) -> Array | None:
    """Return whole deltas in the type of their counters, unless one is too large for any."""
    largest = max(float(deltas.max()), -float(deltas.min()))
    if largest < 2**7 and mass <= SMALL * len(deltas):
        return frozen(deltas, np.int8)
    return frozen(deltas, np.int32) if largest < 2**31 else None


def fill(blocks: Array, keys: tuple[Words, Words], rows: Array, cols: Array, counts: Array) -> float:
    """Add updates as `kernel.fill` does."""
    down, across, height, width = blocks.shape
    codes = np.empty((down + across, len(counts)), np.uint16)
    if len(keys[0]):
        _encode(rows, keys[0], height, codes[:down])
    else:  # the rows are kept whole, and each is its own bucket
        codes[0] = 2 * rows
    _encode(cols, keys[1], width, codes[down:])
    counters = np.zeros(height * width, counts.dtype)
    return _fill(blocks.reshape(down, across, -1), codes[:down], codes[down:], width, counts, counters)


@compiled()
def _encode(indices: Array, keys: Words, width: int, codes: Array) -> None:
    offsets = np.empty(RUN, np.uint64)  # the part of `draw` that the blocks share
    for start in range(0, len(indices), RUN):
        run = indices[start : start + RUN]
        for i in range(len(run)):
            offsets[i] = run[i] * GAMMA
        for block in range(len(keys)):
            key, out = keys[block], codes[block, start:]
            for i in range(len(run)):
                word = mix(key + offsets[i])
                out[i] = bucket(word, width) << _ONE | word & _ONE


@compiled()
def _fill(blocks: Array, row_codes: Array, col_codes: Array, width: int, counts: Array, counters: Array) -> float:
    """Return the total rounding error in the first block."""
    places, signed, lost = np.empty(RUN, np.uint32), np.empty(RUN, counts.dtype), 0.0
    for a in range(blocks.shape[0]):
        for b in range(blocks.shape[1]):
            block, spilt = blocks[a, b], 0.0
            for start in range(0, len(counts), RUN):
                run = counts[start : start + RUN]
                _lay_out(row_codes[a, start:], col_codes[b, start:], width, run, places, signed)
                spilt += _count(counters, places, signed[: len(run)], block)
            if a == 0 and b == 0:
                lost = spilt + _add_and_measure(block, counters)
            else:
                for i in range(len(block)):
                    block[i] += counters[i]
            counters[:] = 0
    return lost


@compiled()
def _lay_out(rows: Array, cols: Array, width: int, counts: Array, places: Array, signed: Array) -> None:
    for i in range(len(counts)):
        row, col, count = rows[i], cols[i], counts[i]
        places[i] = np.uint32(row >> 1) * np.uint32(width) + np.uint32(col >> 1)
        signed[i] = -count if (row ^ col) & 1 else count


@compiled()
def _count(counters: Array, places: Array, signed: Array, block: Floats) -> float:
    lost = 0.0
    for i in range(len(signed)):
        place = places[i]
        counters[place] = total = np.int64(counters[place]) + signed[i]
        if counters[place] != total:
            lost += add_measured(block, place, total)
            counters[place] = 0
    return lost


@compiled()
def _add_and_measure(block: Floats, counters: Array) -> float:
    lost = 0.0
    for i in range(len(block)):
        lost += add_measured(block, i, counters[i])
    return lost
