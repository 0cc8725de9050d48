"""The loops for the usual stream: many whole deltas, added to a sketch whose columns are hashed.

An addition at a random place in a block waits for the cache, and the less room the block takes, the shorter is the
wait. So each block's share of a chunk is first counted in integers as narrow as the deltas allow: a block of the
default size then takes 64 KB in place of 512. A counter that would overflow moves its sum to the block at once.
"""

import numpy as np

from sketches.arrays import Array, Floats, Words, frozen
from sketches.compiled import compiled
from sketches.kinds.kernel import RUN, add_measured, codes_of, lay_out

MOST_WIDTH = 1 << 15  # buckets, which is as many as a code of 16 bits has room for
SMALL = 8  # the mean magnitude up to which counters of one byte seldom overflow


def as_counts(deltas: Array, mass: float) -> Array | None:
    """Return whole deltas in the type of their counters, unless one is too large for any."""
    largest = max(float(deltas.max()), -float(deltas.min()))
    if largest < 2**7 and mass <= SMALL * len(deltas):
        return frozen(deltas, np.int8)
    return frozen(deltas, np.int32) if largest < 2**31 else None


def fill(blocks: Array, keys: tuple[Words, Words], rows: Array, cols: Array, counts: Array) -> float:
    """Add updates as `kernel.fill` does."""
    down, across, height, width = blocks.shape
    codes, counters = codes_of(blocks, keys, rows, cols, np.uint16), np.zeros(height * width, counts.dtype)
    return _fill(blocks.reshape(down, across, -1), *codes, width, counts, counters)


@compiled()
def _fill(blocks: Array, row_codes: Array, col_codes: Array, width: int, counts: Array, counters: Array) -> float:
    """Return the total rounding error in the first block."""
    places, signed, lost = np.empty(RUN, np.uint32), np.empty(RUN, counts.dtype), 0.0
    for a in range(blocks.shape[0]):
        for b in range(blocks.shape[1]):
            block, spilt = blocks[a, b], 0.0
            for start in range(0, len(counts), RUN):
                run = counts[start : start + RUN]
                lay_out(row_codes[a, start:], col_codes[b, start:], width, run, places, signed)
                spilt += _count(counters, places, signed[: len(run)], block)
            if a == 0 and b == 0:
                lost = spilt + _add_and_measure(block, counters)
            else:
                for i in range(len(block)):
                    block[i] += counters[i]
            counters[:] = 0
    return lost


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
