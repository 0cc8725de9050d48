"""Y = S A Tᵀ, where S and T each stack independent CountSketch blocks.

Y has *companions*: a CountSketch of the entries, and occupancy counters for the rows and for the columns.
"""

from typing import NamedTuple

import numpy as np

from schatten_sketches import hashing
from schatten_sketches.arrays import Array, Floats, Words
from schatten_sketches.batch import Updates, compact, compact_values, widened
from schatten_sketches.kinds import counting, kernel
from schatten_sketches.kinds.protocol import AddResult
from schatten_sketches.spec import Side, Spec

COUNTERS_PER_SIZE, MAX_COUNTERS = 64, 1 << 16  # the entries' CountSketch: 0.3% on the Frobenius norm, in 512 KB
MIN_BUCKETS, MAX_BUCKETS = 128, 1024  # of an occupancy level: 2% on the count of rows, in 256 KB


class Parts(NamedTuple):
    """Views of a sketch's array."""

    blocks: Array
    """blocks[a, b] = S_a A T_bᵀ, unscaled: each is a whole CountSketch of A."""
    entries: Floats
    live_rows: Floats
    live_cols: Floats


def block_keys(spec: Spec, side: Side, first_stream: int) -> Words:
    return hashing.stream_keys(spec.seed, first_stream, 0 if side.whole else side.blocks)


def occupancy_words(side: Side) -> int:
    return 0 if side.whole else kernel.LEVELS * min(max(side.size, MIN_BUCKETS), MAX_BUCKETS)


def split(values: Floats, lengths: list[int]) -> list[Floats]:
    ends = np.cumsum(lengths).tolist()
    return [values[end - length : end] for length, end in zip(lengths, ends, strict=True)]


class General:
    gain = 2.0**10
    col_stream = hashing.COL_BLOCKS

    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self.rows, self.cols = spec.sides
        self.exact = spec.keeps_every_entry
        counters = 0 if self.exact else min(COUNTERS_PER_SIZE * max(spec.sizes), MAX_COUNTERS)
        self._lengths = [self.rows.size * self.cols.size, counters, *map(occupancy_words, spec.sides)]
        self.words = sum(self._lengths)
        self.gauge = self.rows.width * self.cols.width
        self._can_count = not self.cols.whole and max(self.rows.width, self.cols.width) <= counting.MAX_WIDTH
        self.block_keys = block_keys(spec, self.rows, hashing.ROW_BLOCKS), block_keys(spec, self.cols, self.col_stream)
        self._companion_keys = hashing.stream_keys(spec.seed, hashing.COMPANIONS, 2)

    def parts(self, values: Floats) -> Parts:
        blocks, *companions = split(values, self._lengths)
        return Parts(blocks.reshape(self.rows.blocks, self.cols.blocks, self.rows.width, self.cols.width), *companions)

    def add(self, values: Floats, batch: Updates) -> AddResult:
        parts, mass, rounding = self.parts(values), 0.0, 0.0
        if self.exact:
            errors = np.zeros(len(batch))
            lost = kernel.fill_cells(values, self.cols.size, *compact(batch), errors)
            mass, inexact = kernel.weigh(compact_values(batch.deltas))
            return AddResult(mass, inexact + lost, errors if lost else None)
        for start in range(0, len(batch), kernel.CHUNK):
            chunk = batch[start : start + kernel.CHUNK]
            rows, cols, deltas = compact(chunk)
            chunk_mass, inexact = kernel.weigh(deltas)
            is_usual = not inexact and self._can_count and 2 * len(deltas) > self.gauge
            if is_usual and counting.takes(deltas, chunk_mass):
                rounding += counting.fill(parts.blocks, self.block_keys, rows, cols, deltas)
            else:
                rounding += inexact + kernel.fill(parts.blocks, self.block_keys, *widened(chunk))
            kernel.fill_companions(*parts[1:], self._companion_keys, rows, cols, deltas)
            mass += chunk_mass
        return AddResult(mass, rounding)
