"""Even Schatten norms in one pass over a sparse matrix sorted by row (Braverman et al., sections 1.3 and 6).

A whole row a gives the updates aᵀa of B = AᵀA, which is sparse too, and goes into a sparse sketch. For p = 4k, Σσ^p
is B's Schatten norm at p/2. For p = 4k + 2 it is Σ a (BᵀB)^k aᵀ over the rows a: closed walks that start from a row of
A and go on through rows of B, as in their Algorithm 1. A's rows are kept by priority sampling.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from sketches import hashing
from sketches.answer import Answer
from sketches.arrays import Array, Floats, frozen
from sketches.batch import Rows, Updates
from sketches.errors import InvalidInput, Unanswerable
from sketches.estimators.estimator import answer_of
from sketches.estimators.interval import Interval
from sketches.estimators.promises import MAX_SPARSE_P
from sketches.estimators.sampling.sparse import SparseEstimator
from sketches.estimators.sampling.walks import Graph
from sketches.kinds.sparse import BITS, Sparse
from sketches.spec import MIN_SPARSE_SIZE, Spec
from sketches.state import State

MAX_ROW = 1000  # entries: a row costs their square
PAIRS = 1 << 20  # updates of B made at a time
WORDS_PER_KEPT = 16  # size² over this is the number of A's entries kept


class _Reservoir:
    """Keeps the rows of highest priority ‖a‖² / u. Each then had the chance min(1, ‖a‖² / threshold)."""

    def __init__(self, spec: Spec) -> None:
        self._room = max(spec.sizes[0] ** 2 // WORDS_PER_KEPT, MAX_ROW)
        self._key, self._seen = hashing.stream_keys(spec.seed, hashing.SAMPLES + 5, 1)[0], 0
        self.entries = Updates.join([])
        self.weights, self._priorities, self.threshold = np.empty(0), np.empty(0), 0.0

    def add(self, owners: Array, cols: Array, values: Floats, count: int) -> None:
        weights = np.bincount(owners, values**2, count)
        words = hashing.draws(self._key, np.arange(self._seen, self._seen + count, dtype=np.uint64))
        priorities = (weights / (((words >> 11) + 1) / 2.0**53))[owners]
        entries = Updates.join([self.entries, Updates(owners + self._seen, cols, values)])
        priorities, self._seen = np.r_[self._priorities, priorities], self._seen + count
        if len(priorities) > self._room:
            self.threshold = max(self.threshold, np.partition(priorities, -self._room - 1)[-self._room - 1])
        keep = priorities > self.threshold
        self.entries, self.weights, self._priorities = (
            entries[keep],
            np.r_[self.weights, weights[owners]][keep],
            priorities[keep],
        )


def row_order(batches: Iterable[Rows], powers: list[float], spec: Spec, confidence: float) -> list[Answer]:
    if any(p not in range(2, 2 * MAX_SPARSE_P + 1, 2) for p in powers):
        raise Unanswerable(
            f'row order reaches only even p up to {2 * MAX_SPARSE_P}: kind "general" answers every question'
        )
    if not isinstance(spec.size, int) or spec.size < MIN_SPARSE_SIZE:
        raise InvalidInput(f"row order needs one size, of at least {MIN_SPARSE_SIZE}")
    spec = replace(spec, shape=None, kind="sparse")
    state, reservoir, total = State.zero(spec).sketched(), _Reservoir(spec), 0.0
    for batch in batches:
        if (longest := int(batch.lengths.max(initial=1))) > MAX_ROW:
            raise InvalidInput(
                f"a row has {longest:,} entries, but row order is for sparse matrices, with at most {MAX_ROW:,}"
            )
        for start in range(0, len(batch), step := max(PAIRS // longest**2, 1)):
            owners, cols, values = _summed(rows := batch[start : start + step])
            state.absorb(_outer_products(owners, cols, values))
            reservoir.add(owners, cols, values, len(rows))
            total += float(values @ values)

    gram, answers = SparseEstimator(state, 0), []
    for p in map(int, powers):
        if p == 2:
            method, interval = "exact", Interval(total, total, total)
        else:
            start_from = (lambda graph: _with_rows(graph, reservoir, Sparse(spec), gram.unit)) if p % 4 else None
            method, interval = "sampling", gram.norm(p // 2, confidence, start_from)
        answers.append(answer_of(interval.root(2), confidence, method, 0, lambda: "A larger size narrows it."))
    return answers


def _summed(rows: Rows) -> tuple[Array, Array, Floats]:
    """The row, column and value of each entry, with repeats added up."""
    owners = np.repeat(np.arange(len(rows)), rows.lengths)
    order = np.lexsort((rows.indices, owners))
    owners, cols = owners[order], rows.indices[order]
    firsts = np.flatnonzero((np.diff(owners, prepend=-1) != 0) | (np.diff(cols, prepend=-1) != 0))
    return owners[firsts], cols[firsts], np.add.reduceat(rows.values[order].astype(float), firsts)


def _outer_products(owners: Array, cols: Array, values: Floats) -> Updates:
    lengths = np.bincount(owners)[owners]
    left = np.repeat(np.arange(len(owners)), lengths)
    right = np.arange(len(left)) - (np.cumsum(lengths) - lengths - np.searchsorted(owners, owners))[left]
    return Updates(cols[left], cols[right], values[left] * values[right])


def _with_rows(graph: Graph, reservoir: _Reservoir, kind: Sparse, unit: float) -> Graph:
    """B's sampled rows, and A's as the only starting points, with their columns named as the sketch names them."""
    entries = reservoir.entries
    cols = (hashing.draws(kind.keys[1], frozen(entries.cols, np.uint64).copy()) >> (64 - BITS)).astype(int)
    short = ~(cols % kind.span)
    named = np.where(np.isin(short, graph.cols) & ~np.isin(cols, graph.cols), short, cols)
    chances = reservoir.weights / np.maximum(reservoir.weights, reservoir.threshold)
    starts = np.ones(len(cols), bool)
    rows = Graph(entries.rows + (1 << BITS), named, entries.deltas / math.sqrt(unit), chances, starts, ~starts)
    return Graph(*map(np.concatenate, zip(graph._replace(opens=~graph.opens), rows, strict=True)))
