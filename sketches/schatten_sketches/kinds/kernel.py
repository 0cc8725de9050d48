"""The loops that add updates into a block-sparse bilinear sketch and its companions.

A chunk of updates is hashed first, in loops that vectorise. Then one block of the sketch at a time is filled, so that
its scattered additions hit the cache. A *code* is a row's or a column's bucket in a block, above a bit for its sign.
"""

import numpy as np

from schatten_sketches.arrays import EPS, EXACT_LIMIT, Array, Floats, Words, frozen
from schatten_sketches.compiled import compiled, inlined
from schatten_sketches.hashing import GAMMA, bucket, draw, mix
from schatten_sketches.spec import Side

CHUNK = 250_000  # updates hashed at a time: enough to repay fetching each block. A power of two would alias in cache
RUN = 1 << 10  # updates whose places and signed deltas are laid out at a time: they stay in the first-level cache
LEVELS = 32  # of the occupancy counters; level l sees 2^−(l+1) of the rows

_ONE = np.uint64(1)


@compiled()
def encode(indices: Array, keys: Words, width: int, codes: Array) -> None:
    """Write the code of each index for each block. A side with no keys is kept whole."""
    if len(keys) == 0:
        for i in range(len(indices)):
            codes[0, i] = np.uint64(indices[i]) << _ONE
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


def places_and_signs(indices: Array, keys: Words, side: Side) -> tuple[Array, Floats]:
    """Return each index's column of S: its place in each block, counted along the whole side, and its sign there."""
    codes = np.empty((side.blocks, len(indices)), np.uint32)
    encode(frozen(indices, np.uint64), keys, side.width, codes)
    places, signs = (codes.T >> 1) + side.width * np.arange(side.blocks), 1.0 - 2.0 * (codes.T & 1)
    return np.ascontiguousarray(places), np.ascontiguousarray(signs)


@compiled()
def _lay_out(row_codes: Array, col_codes: Array, width: int, deltas: Array, places: Array, signed: Array) -> None:
    """Write the place of each update in one block, and its delta with the sign that it has there."""
    for i in range(len(deltas)):
        row, col, delta = row_codes[i], col_codes[i], deltas[i]
        places[i] = np.uint32(row >> 1) * np.uint32(width) + np.uint32(col >> 1)
        signed[i] = -delta if (row ^ col) & 1 else delta


@compiled()
def _warm(block: Floats, updates: int) -> float:
    """Read a block in order, which is several times faster than missing the cache on each line at random.

    With `prefetch` in place of the reads, decimal updates to a sketch of size 2,048 take a quarter longer.
    """
    total = 0.0
    if 16 * updates > len(block):
        for i in range(0, len(block), 8):
            total += block[i]
    return total


@inlined
def add_measured(block: Floats, place: int, term: float) -> float:
    """Return the addition's rounding error, by Knuth's two-sum."""
    old = block[place]
    new = block[place] = old + term
    part = new - old
    return abs((old - (new - part)) + (term - part))


def errors_of_sums(old: Floats, terms: Floats) -> Floats:
    """Return the rounding error of each sum old + term, as `add_measured` does."""
    new = old + terms
    part = new - old
    return np.abs((old - (new - part)) + (terms - part))


@compiled()
def fill_cells(cells: Floats, width: int, rows: Array, cols: Array, deltas: Array, errors: Floats) -> float:
    """Add the deltas into a matrix that is kept whole. Write each rounding error, and return their total."""
    places, terms, lost = np.empty(RUN, np.uint32), np.empty(RUN + 1), 0.0
    terms[RUN] = _warm(cells, len(deltas))
    for start in range(0, len(deltas), RUN):
        run, run_rows, run_cols = deltas[start : start + RUN], rows[start:], cols[start:]
        for i in range(len(run)):
            places[i], terms[i] = np.uint32(run_rows[i]) * np.uint32(width) + np.uint32(run_cols[i]), run[i]
        for i in range(len(run)):
            error = add_measured(cells, places[i], terms[i])
            if error:
                errors[start + i] = error
                lost += error
    return lost


def fill(blocks: Array, keys: tuple[Words, Words], rows: Words, cols: Words, deltas: Floats) -> float:
    """Add the deltas into every block. Return the total rounding error made in the first one."""
    down, across, height, width = blocks.shape
    codes = np.empty((down + across, len(rows)), np.uint32)
    encode(rows, keys[0], height, codes[:down])
    encode(cols, keys[1], width, codes[down:])
    return _fill(blocks.reshape(down, across, -1), codes[:down], codes[down:], width, deltas)


@compiled()
def _fill(blocks: Array, row_codes: Array, col_codes: Array, width: int, deltas: Floats) -> float:
    places, signed = np.empty(RUN, np.uint32), np.empty(RUN + 1)
    lost = 0.0
    for a in range(blocks.shape[0]):
        for b in range(blocks.shape[1]):
            block, rows, cols = blocks[a, b], row_codes[a], col_codes[b]
            signed[RUN] = _warm(block, len(deltas))  # stored, so that the reads are not optimised away
            for start in range(0, len(deltas), RUN):
                run = deltas[start : start + RUN]
                _lay_out(rows[start:], cols[start:], width, run, places, signed)
                if a == 0 and b == 0:
                    for i in range(len(run)):
                        lost += add_measured(block, places[i], signed[i])
                else:
                    for i in range(len(run)):
                        block[places[i]] += signed[i]
    return lost


@inlined
def _low_bits(word: np.uint64, mask: int) -> np.float64:
    """Return some of a word's low 52 bits as a float.

    They are written into the mantissa of 2^52, since converting an integer is slow in vector instructions.
    """
    return np.uint64(word & np.uint64(mask) | np.float64(2**52).view(np.uint64)).view(np.float64) - 2.0**52


@inlined
def _slot(word: np.uint64, buckets: int) -> np.uint64:
    """Return the occupancy counter of a row or column.

    Its level is the count of leading zeros in the word's low half, which is read from the exponent of a float.
    """
    exponent = np.float64(_low_bits(word | _ONE, 0xFFFFFFFF)).view(np.uint64) >> np.uint64(52)
    level = np.uint32(np.uint64(1023 + LEVELS - 1) - exponent)
    return np.uint64(level) * np.uint64(np.uint32(buckets)) + bucket(word, buckets)


@compiled()
def fill_companions(
    entries: Floats, live_rows: Floats, live_cols: Floats, keys: Words, rows: Array, cols: Array, deltas: Array
) -> None:
    """Add into the CountSketch of the entries and the occupancy counters, of which any may be empty.

    Occupancy takes each delta times an odd multiplier within ±1023, drawn for its entry, so that two equal entries
    cancel one time in a thousand while whole numbers still add exactly.
    """
    entry_at, row_at, col_at = np.empty(RUN, np.uint32), np.empty(RUN, np.uint32), np.empty(RUN, np.uint32)
    signed, weighted = np.empty(RUN + 1), np.empty(RUN)
    signed[RUN] = _warm(entries, len(deltas))
    signed[RUN] += _warm(live_rows[: len(live_rows) // 4], len(deltas))  # the levels that most rows are in
    signed[RUN] += _warm(live_cols[: len(live_cols) // 4], len(deltas))
    (row_words, col_words, entry_words), row_key, col_key = np.empty((3, RUN), np.uint64), keys[0], keys[1]
    width, row_buckets, col_buckets = len(entries), len(live_rows) // LEVELS, len(live_cols) // LEVELS
    for start in range(0, len(deltas), RUN):
        run, run_rows, run_cols = deltas[start : start + RUN], rows[start:], cols[start:]
        for i in range(len(run)):  # short loops: in a long one, each product waits for the one before
            row_words[i], col_words[i] = draw(row_key, run_rows[i]), draw(col_key, run_cols[i])
        for i in range(len(run)):
            row, col = row_words[i], col_words[i]
            row_at[i], col_at[i], entry_words[i] = _slot(row, row_buckets), _slot(col, col_buckets), mix(row + col)
        for i in range(len(run)):
            entry, delta = entry_words[i], np.float64(run[i])
            entry_at[i] = bucket(entry, width)
            signed[i] = -delta if entry & np.uint64(1) else delta
            weighted[i] = delta * (_low_bits(entry, 2046) - 1023.0)
        for counters, at, terms in (
            (entries, entry_at, signed),
            (live_rows, row_at, weighted),
            (live_cols, col_at, weighted),
        ):
            if len(counters):
                for i in range(len(run)):
                    counters[at[i]] += terms[i]


@compiled(brief=True, fastmath={"reassoc"})
def weigh(deltas: Array) -> tuple[float, float]:
    """Return the deltas' total magnitude, and how far they may lie from the decimals that their sender meant."""
    mass = inexact = 0.0
    for i in range(len(deltas)):
        size = abs(np.float64(deltas[i]))
        mass += size
        inexact += size if (size != np.floor(size)) | (size >= EXACT_LIMIT) else 0.0
    return mass, inexact * EPS / 2


@compiled(brief=True)
def inexactness(deltas: Array) -> Floats:
    """Return how far each delta may lie from the decimal that its sender meant. `weigh` returns the total of these."""
    errors = np.empty(len(deltas))
    for i in range(len(deltas)):
        size = abs(deltas[i])
        errors[i] = size * (EPS / 2) if (size != np.floor(size)) | (size >= EXACT_LIMIT) else 0.0
    return errors
