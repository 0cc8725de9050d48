"""Σ (T a)(T a)ᵀ over the rows a: the semidefinite sketch of AᵀA (Braverman et al., section 1.3)."""

import math
from typing import Any

import numpy as np

from schatten_sketches import hashing
from schatten_sketches.arrays import EPS, Array, Floats, frozen
from schatten_sketches.batch import Rows
from schatten_sketches.kinds import kernel
from schatten_sketches.kinds.general import Parts, block_keys, occupancy_words, split
from schatten_sketches.kinds.protocol import AddResult
from schatten_sketches.spec import Spec

ROW_COUNT = -2  # the index of the row count in a sketch's values
BAND = 512  # columns whose products with all others are found at a time
PANEL = 256  # rows whose squares are added one after another, unless there are very many
CHUNK_WORDS = 1 << 22  # of projected rows held at a time
SPARSE_COST = 100  # a term of a sparse product takes about as long as this many of a dense one


class Gram:
    """The blocks of the sketch, the columns' occupancy, the count of rows, and ‖A‖_F²."""

    gain = 2.0**10

    def __init__(self, spec: Spec) -> None:
        self.spec, self.side = spec, spec.sides[1]
        self._lengths = [self.side.size**2, occupancy_words(self.side)]
        self.words, self.gauge = sum(self._lengths) + 2, self.side.width**2
        self.block_keys = block_keys(spec, self.side, hashing.COL_BLOCKS)
        self._companion_keys = hashing.stream_keys(spec.seed, hashing.COMPANIONS, 2)

    def parts(self, values: Floats) -> Parts:
        blocks, live = split(values, self._lengths)
        s, t = self.side.blocks, self.side.width
        return Parts(blocks.reshape(s, s, t, t), live[:0], live, live[:0])

    def add(self, values: Floats, batch: Rows) -> AddResult:
        parts, s, t = self.parts(values), self.side.blocks, self.side.width
        step = max(CHUNK_WORDS // max(self.side.size, batch.values.size // max(len(batch), 1)), 1)
        mass = rounding = 0.0
        for start in range(0, len(batch), step):
            rows, columns = _compact(batch[start : start + step])
            entries = frozen(rows.ravel() if isinstance(rows, np.ndarray) else rows.data, np.float64)
            squares = _column_squares(rows)
            add = np.add if batch.sign > 0 else np.subtract
            if self.side.whole and isinstance(rows, np.ndarray):
                _add_products(parts.blocks[0, 0], rows, add)
            else:
                add(parts.blocks, self._gram(rows, columns).reshape(s, t, s, t).transpose(0, 2, 1, 3), out=parts.blocks)
            kernel.fill_companions(
                *parts[1:], self._companion_keys, columns, columns, frozen(batch.sign * squares, float)
            )
            values[-2:] += batch.sign * rows.shape[0], batch.sign * squares.sum()
            mass += float(squares.sum())
            if values[-1] % 1 or kernel.weigh(entries)[1]:
                rounding += EPS / 2 * (_growth(rows) * float(squares.sum()) + abs(values[-1]))
        return AddResult(mass, rounding)

    def _gram(self, rows: Any, columns: Array) -> Floats:
        """Return the Gram matrix of the hashed rows. `columns` holds the matrix index of each column of `rows`."""
        from scipy import sparse

        places, signs = kernel.places_and_signs(columns, self.block_keys, self.side)
        starts = self.side.blocks * np.arange(len(columns) + 1)
        hashes = sparse.csr_array((signs.ravel(), places.ravel(), starts), (len(columns), self.side.size))
        projected = rows @ hashes
        if not isinstance(projected, np.ndarray):
            if SPARSE_COST * np.square(np.diff(projected.indptr), dtype=float).mean() < self.side.size**2:
                return (projected.T @ projected).toarray()
            projected = projected.toarray()
        return projected.T @ projected


def _column_squares(rows: Any) -> Floats:
    """Return each column's sum of squares. Dense rows are added in panels, as BLAS adds their products."""
    if not isinstance(rows, np.ndarray):
        return rows.power(2).sum(axis=0)
    step = max(math.isqrt(len(rows)), PANEL)
    return np.sum([np.einsum("ij,ij->j", part, part) for part in np.split(rows, range(step, len(rows), step))], axis=0)


def _growth(rows: Any) -> float:
    """Return how many roundings' worth of error a sum of products may have. Repeated rows err in one direction.

    BLAS adds in panels, which keeps that under the root of the count. A sparse product adds one term after another.
    """
    longest = 0 if isinstance(rows, np.ndarray) else np.bincount(rows.indices).max(initial=0)
    return max(1.5 * math.sqrt(rows.shape[0]), longest / 8)


def _add_products(gram: Floats, rows: Floats, add: np.ufunc) -> None:
    """Add rows.T @ rows in bands. To make and then mirror the whole of it would take longer than the products do."""
    for start in range(0, len(gram), BAND):
        own, later = slice(start, start + BAND), slice(start + BAND, None)
        add(gram[own, own], rows[:, own].T @ rows[:, own], out=gram[own, own])
        add(gram[own, later], rows[:, own].T @ rows[:, later], out=gram[own, later])
        for tile in range(start + BAND, len(gram), BAND // 8):
            gram[tile : tile + BAND // 8, own] = gram[own, tile : tile + BAND // 8].T


def _compact(batch: Rows) -> tuple[Any, Array]:
    """Return the rows as a dense or a sparse array of floats, and the index of each of its columns."""
    if batch.starts is None:
        return batch.values.astype(float, copy=False), frozen(np.arange(batch.values.shape[1]), np.uint64)
    from scipy import sparse

    columns, local = np.unique(batch.indices, return_inverse=True)
    rows = sparse.csr_array((batch.values.astype(float), local, batch.starts.copy()), (len(batch), len(columns)))
    rows.sum_duplicates()
    return rows, frozen(columns, np.uint64)
