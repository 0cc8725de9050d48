"""Making a sparse matrix smaller without changing its singular values."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from schatten_sketches.arrays import Array, Floats
from schatten_sketches.batch import Updates
from schatten_sketches.compiled import compiled
from schatten_sketches.hashing import GAMMA
from schatten_sketches.hashing.distinct import distinct

Sparse = Any
"""A scipy CSR array with sorted indices."""


def numbered(indices: Array) -> tuple[Array, Array]:
    """Return the distinct indices in order, and the number of each index among them."""
    if int(indices.max()) > 8 * len(indices):
        firsts, numbers = distinct(indices)
        order, ranks = np.argsort(found := indices[firsts]), np.empty(len(firsts), np.int32)
        ranks[order] = np.arange(len(order))
        return found[order], ranks.take(numbers)
    present = np.zeros(int(indices.max()) + 1, bool)
    present[indices] = True
    return np.flatnonzero(present), (np.cumsum(present, dtype=np.int32) - 1)[indices]


class Compacted(NamedTuple):
    """A matrix without its empty rows and columns, and the indices of the others."""

    matrix: Sparse
    rows: Array
    cols: Array


def compacted(entries: Updates) -> Compacted:
    """Take some entries in any order, none of which is listed twice."""
    (rows, i), (cols, j) = numbered(entries.rows), numbered(entries.cols)
    by_column = _by_column(i, j, np.asarray(entries.deltas, float), len(cols))
    return Compacted(sparse.csc_array(by_column, (len(rows), len(cols))).tocsr(), rows, cols)


@compiled(brief=True)
def _by_column(rows: Array, cols: Array, values: Floats, width: int) -> tuple[Floats, Array, Array]:
    """Sort by counting. The change to rows does so again, which orders each row with no comparison."""
    ends = np.zeros(width + 2, np.int32)
    for col in cols:
        ends[col + 2] += 1
    for col in range(width):
        ends[col + 2] += ends[col + 1]
    own_values, own_rows = np.empty(len(values)), np.empty(len(values), np.int32)
    for i in range(len(values)):
        place = ends[cols[i] + 1]
        own_values[place], own_rows[place], ends[cols[i] + 1] = values[i], rows[i], place + 1
    return own_values, own_rows, ends[:-1]


def tall(a: Sparse) -> Sparse:
    return a if a.shape[0] >= a.shape[1] else a.T.tocsr()


def folded(a: Sparse) -> Sparse:
    """Merge parallel rows, and then parallel columns. Rows c₁r, c₂r, … become the row ‖c‖r, which preserves AᵀA."""
    return _with_rows_folded(_with_rows_folded(a).T.tocsr())


def _with_rows_folded(a: Sparse) -> Sparse:
    starts, lengths = a.indptr[:-1], np.diff(a.indptr)
    scales = np.copysign(np.maximum.reduceat(np.abs(a.data), starts), a.data[starts])
    directions = a.data / np.repeat(scales, lengths)
    words = directions.view(np.uint64) + (a.indices.astype(np.uint64) + np.uint64(1)) * GAMMA
    for _ in range(2):
        words = (words ^ (words >> np.uint64(32))) * GAMMA
    _, firsts, groups = np.unique(np.add.reduceat(words, starts), return_index=True, return_inverse=True)

    # Equal hashes may be a collision, so each row is compared with the first that has its hash.
    own = np.arange(len(starts))
    leaders = np.where(lengths[firsts[groups]] == lengths, firsts[groups], own)
    twins = np.arange(a.nnz) + np.repeat(starts[leaders] - starts, lengths)
    same = (a.indices == a.indices[twins]) & (directions == directions[twins])
    leaders = np.where(np.logical_and.reduceat(same, starts), leaders, own)

    kept, largest = leaders == own, np.zeros(len(own))
    np.maximum.at(largest, leaders, np.abs(scales))
    norms = largest * np.sqrt(np.bincount(leaders, (scales / largest[leaders]) ** 2, len(own)))
    return sparse.csr_array((a.data * np.repeat(norms / np.abs(scales), lengths), a.indices, a.indptr), a.shape)[kept]


class Blocks:
    """The connected blocks of a matrix with no empty row or column. Its singular values are the union of theirs."""

    def __init__(self, a: Sparse) -> None:
        m, n = a.shape
        graph = sparse.csr_array((a.data, a.indices + m, np.r_[a.indptr, np.full(n, a.nnz, np.int32)]), (m + n, m + n))
        self.count, labels = connected_components(graph, connection="weak")
        self._a, self._of_row, self._of_col = a, labels[:m], labels[m:]
        self._heights, self._widths = np.bincount(self._of_row), np.bincount(self._of_col)
        self.short, self.long = np.minimum(self._heights, self._widths), np.maximum(self._heights, self._widths)

    def norms(self) -> Floats:
        """Return each block's Frobenius norm. Each block is scaled first, so that a tiny one does not underflow."""
        sizes, starts, largest = np.abs(self._a.data), self._a.indptr[:-1], np.zeros(self.count)
        np.maximum.at(largest, self._of_row, np.maximum.reduceat(sizes, starts))
        scaled = sizes / np.repeat(largest[self._of_row], np.diff(self._a.indptr))
        return largest * np.sqrt(np.bincount(self._of_row, np.add.reduceat(scaled**2, starts)))

    def together(self, chosen: Array) -> Sparse:
        """Return the blocks that a mask chooses, as one matrix in which each is tall."""
        if chosen.all() and self.count == 1:
            return tall(self._a)
        upright = self._heights >= self._widths
        parts = [tall(self.part(mask)) for mask in (chosen & upright, chosen & ~upright) if mask.any()]
        return parts[0] if len(parts) == 1 else sparse.block_diag(parts, "csr")

    def contenders(self, k: int) -> Array:
        """Return the blocks that may hold one of the k largest values."""
        norms = self.norms()
        at_least = np.sort(norms / np.sqrt(self.short))  # each block's top value
        return norms >= (at_least[-k] * (1 - 1e-12) if k <= self.count else 0)

    def members(self, chosen: Array) -> tuple[Array, Array]:
        """Return masks of the rows and of the columns in the chosen blocks."""
        return chosen[self._of_row], chosen[self._of_col]

    def part(self, chosen: Array) -> Sparse:
        kept_rows, kept = self.members(chosen)
        rows = self._a[kept_rows]
        numbers = np.cumsum(kept, dtype=np.int32) - 1
        return sparse.csr_array((rows.data, numbers[rows.indices], rows.indptr), (rows.shape[0], int(kept.sum())))

    def stacks(self, chosen: Array, words: int) -> Iterator[tuple[Array, Array]]:
        """Yield the chosen blocks as stacks of dense, tall arrays, each with the numbers of its blocks.

        A stack holds blocks of one shape, with up to `words` numbers in all.
        """
        order = np.flatnonzero(chosen)
        if not len(order):
            return
        order = order[np.lexsort((self.long[order], self.short[order]))]
        turn = np.full(self.count, len(order))
        turn[order] = np.arange(len(order))
        by_turn = np.argsort(turn[self._of_row], kind="stable")[: self._heights[order].sum()]
        entries = self._a[by_turn].tocoo()
        rows = by_turn[entries.row]
        block = self._of_row[rows]
        i, j = _places(self._of_row)[rows], _places(self._of_col)[entries.col]
        i, j = np.where((self._heights >= self._widths)[block], (i, j), (j, i))
        turns = turn[block]

        changes = np.flatnonzero(np.diff(self.long[order]) | np.diff(self.short[order])) + 1
        for first, last in zip([0, *changes], [*changes, len(order)], strict=True):
            shape = self.long[order[first]], self.short[order[first]]
            step = max(words // (shape[0] * shape[1]), 1)
            for start in range(first, last, step):
                end = min(start + step, last)
                span, stack = slice(*np.searchsorted(turns, [start, end])), np.zeros((end - start, *shape))
                stack[turns[span] - start, i[span], j[span]] = entries.data[span]
                yield order[start:end], stack


def _places(labels: Array) -> Array:
    """Return the place of each row, or column, within its block."""
    order, counts = np.argsort(labels, kind="stable"), np.bincount(labels)
    places = np.empty(len(labels), np.int64)
    places[order] = np.arange(len(labels)) - np.repeat(np.cumsum(counts) - counts, counts)
    return places
