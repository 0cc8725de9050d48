"""Samples of the rows of a sparse matrix, from which entries can be read back (Li, Nguyễn and Woodruff, section 12).

A row or a column is known by a 28-bit fingerprint, and each row has a level, l with chance 2^−(l+1). There are two
structures, both linear. `schatten_sketches.estimators.sampling.recovery` reads them.

- For each level, a table of cells (w, w·row, w·col), with every entry in three. A cell with one entry reveals it,
  and removing that frees others. So all the rows from some level up are recovered exactly: a uniform sample.
- CountSketches of all the entries, and of those in one row out of 16, to find the heavy ones above the noise. An
  entry's six buckets are a Reed–Solomon codeword, so any three spell its position and the others confirm it.
"""

import math

import numpy as np

from schatten_sketches import hashing
from schatten_sketches.arrays import EPS, Array, Floats, Words
from schatten_sketches.batch import Updates, widened
from schatten_sketches.compiled import compiled, inlined
from schatten_sketches.hashing import bucket, draw
from schatten_sketches.kinds import kernel
from schatten_sketches.kinds.protocol import AddResult
from schatten_sketches.spec import Spec

BITS = 28  # of a fingerprint: w·row then stays exact for whole sums up to 2^20
CENTRE = 1 << (BITS - 1)
LEVELS, HOMES, TABLES = 14, 3, 6
HEAVY_LEVELS = (0, 4)  # each CountSketch takes the rows from this level up
MAX_PRIME = 1 << 20  # its cube must fit in a word


@inlined
def level_of(keys: Words, row: int) -> int:
    word, level = draw(keys[2], np.uint64(row)), 0
    while level < LEVELS - 1 and not word >> np.uint64(63 - level):
        level += 1
    return level


@inlined
def entry_word(keys: Words, row: int, col: int) -> np.uint64:
    return draw(keys[3], np.uint64(row << BITS | col))


@inlined
def multiplier(word: np.uint64) -> float:
    """Return an entry's odd multiplier, within ±63. It keeps entries that share a cell from looking like their mean."""
    return np.int64(word & np.uint64(126)) - 63.0


@inlined
def home(word: np.uint64, which: int, cells: int) -> int:
    return np.int64(bucket(draw(word, np.uint64(which + 1)), cells))  # type: ignore[return-value]


@inlined
def add_to_cells(table: Array, word: np.uint64, row: int, col: int, weight: float) -> None:
    for which in range(HOMES):
        at = home(word, which, table.shape[1])
        table[which, at, 0] += weight
        table[which, at, 1] += weight * (row - CENTRE)
        table[which, at, 2] += weight * (col - CENTRE)


@compiled()
def codeword(position: int, x: int, prime: int) -> int:
    """Return the polynomial whose coefficients, in the binomial basis, are the position's three digits."""
    return (position % prime + position // prime % prime * x + position // prime**2 * (x * (x - 1) // 2)) % prime


@compiled()
def sign_of(keys: Words, position: int, x: int) -> float:
    return 1.0 - 2.0 * np.int64(draw(keys[4], np.uint64(position)) >> np.uint64(x) & np.uint64(1))


@compiled()
def _fill(cells: Array, heavy: Array, keys: Words, span: int, rows: Words, cols: Words, deltas: Floats) -> None:
    prime = heavy.shape[2]
    for i in range(len(deltas)):
        row = np.int64(draw(keys[0], rows[i]) >> np.uint64(64 - BITS))
        col = np.int64(draw(keys[1], cols[i]) >> np.uint64(64 - BITS))
        level, word = level_of(keys, row), entry_word(keys, row, col)
        add_to_cells(cells[level], word, row, col, deltas[i] * multiplier(word))
        position = np.int64(np.uint32(row) % np.uint32(span)) * span + np.int64(np.uint32(col) % np.uint32(span))
        signs, (high, at) = draw(keys[4], np.uint64(position)), divmod(position, prime)
        bend, step = divmod(high, prime)
        for x in range(TABLES):  # `codeword` and `sign_of`, by differences
            term = deltas[i] * (1.0 - 2.0 * np.int64(signs >> np.uint64(x) & np.uint64(1)))
            for which in range(len(HEAVY_LEVELS)):
                if level >= HEAVY_LEVELS[which]:
                    heavy[which, x, at] += term
            at, step = at + step, step + bend
            at, step = at - prime * (at >= prime), step - prime * (step >= prime)


class Sparse:
    """The CountSketches take two thirds of the size² · 9/8 words, and the cells the rest."""

    gain = 64.0 * CENTRE

    def __init__(self, spec: Spec) -> None:
        self.spec, third = spec, spec.sizes[0] ** 2 * 3 // 8
        most = min(2 * third // (len(HEAVY_LEVELS) * TABLES), MAX_PRIME)
        self.prime = next(n for n in range(most, 1, -1) if all(n % d for d in range(2, math.isqrt(n) + 1)))
        self.span = min(math.isqrt(self.prime**3), 1 << BITS)
        """A CountSketch knows a fingerprint modulo this."""
        self.cells = third // (LEVELS * HOMES * 3)
        self.gauge, self._heavy_words = self.prime, len(HEAVY_LEVELS) * TABLES * self.prime
        self.words = self._heavy_words + LEVELS * HOMES * self.cells * 3
        self.keys = hashing.stream_keys(spec.seed, hashing.SAMPLES, 5)

    def parts(self, values: Floats) -> tuple[Array, Array]:
        """Return the cells, and the CountSketches."""
        heavy, cells = values[: self._heavy_words], values[self._heavy_words :]
        return cells.reshape(LEVELS, HOMES, self.cells, 3), heavy.reshape(len(HEAVY_LEVELS), TABLES, self.prime)

    def add(self, values: Floats, batch: Updates) -> AddResult:
        rows, cols, deltas = widened(batch)
        _fill(*self.parts(values), self.keys, self.span, rows, cols, deltas)
        mass, inexact = kernel.weigh(deltas)
        return AddResult(mass, EPS * mass if inexact else 0.0)
