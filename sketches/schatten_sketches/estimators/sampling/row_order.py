"""Even Schatten norms in one pass over a sparse matrix sorted by row (Braverman et al., sections 1.3 and 6).

A whole row a gives the updates aᵀa of B = AᵀA, which is sparse too, and goes into a sparse sketch. For p = 4k, Σσ^p
is B's Schatten norm at p/2. For p = 4k + 2 it is Σ a (BᵀB)^k aᵀ over the rows a: closed walks that start from a row of
A and go on through rows of B, as in their Algorithm 1. A's rows are kept by priority sampling.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.special import logsumexp

from schatten_sketches import hashing
from schatten_sketches.answer import Answer
from schatten_sketches.arrays import Array, Floats, frozen
from schatten_sketches.batch import Rows, Updates
from schatten_sketches.errors import InvalidInput, Unanswerable
from schatten_sketches.estimators.estimator import answer_of
from schatten_sketches.estimators.interval import Interval
from schatten_sketches.estimators.promises import MAX_SPARSE_P
from schatten_sketches.estimators.sampling.sparse import SparseEstimator, TooDense, longest_usual
from schatten_sketches.estimators.sampling.walks import Graph
from schatten_sketches.kinds.sparse import BITS, Sparse
from schatten_sketches.spec import TRAITS, Spec
from schatten_sketches.state import State

MAX_ROW = 1000  # entries: a row costs their square
PAIRS = 1 << 20  # updates of B made at a time
ROUNDING = 1e-12  # of the bounds that the rows' lengths give
WORDS_PER_KEPT = 16  # size² over this is the number of A's entries kept
_SUGGESTION = "the default sketch, or several passes, take any matrix"
_LONG_ROWS = f"Some rows or columns are far longer than the others, which a sample cannot judge: {_SUGGESTION}."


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
    least = TRAITS["sparse"].least_size
    if not isinstance(spec.size, int) or spec.size < least:
        raise InvalidInput(f"row order needs one size, of at least {least}")
    spec = replace(spec, shape=None, kind="sparse")
    state, reservoir, total = State.zero(spec).sketched(), _Reservoir(spec), 0.0
    lengths = np.zeros(MAX_ROW + 1, np.int64)  # the number of rows of each length
    by_rows = dict.fromkeys(powers, -math.inf)  # log Σ‖row‖^p, which is at most log Σσ^p
    for batch in batches:
        longest = int(batch.lengths.max(initial=1))
        if longest > MAX_ROW:
            raise InvalidInput(
                f"a row has {longest:,} entries, but row order is for sparse matrices, with at most {MAX_ROW:,}"
            )
        lengths += np.bincount(batch.lengths, minlength=len(lengths))
        owners, cols, values = _summed(batch)
        for products in _outer_products(owners, cols, values):
            state.absorb(products)
        reservoir.add(owners, cols, values, len(batch))
        total += float(values @ values)
        logs = np.log(np.trim_zeros(np.sort(np.bincount(owners, values**2)))) / 2
        by_rows = {p: np.logaddexp(earlier, logsumexp(p * logs)) for p, earlier in by_rows.items()}

    median = int(np.searchsorted(np.cumsum(lengths), lengths.sum() / 2))
    gram = SparseEstimator(state, 0, strained=bool(lengths[int(longest_usual(median)) + 1 :].any()))

    def advice() -> str:
        return _LONG_ROWS if gram.unit and gram.strained else "A larger size narrows it."

    def answer(p: int) -> Answer:
        if p == 2:
            return answer_of(Interval(total, total, total).root(2), confidence, "exact", 0, advice)
        start_from = (lambda graph: _with_rows(graph, reservoir, Sparse(spec), gram.unit)) if p % 4 else None
        try:
            norm = gram.norm(p // 2, confidence, start_from).root(2)
        except TooDense:
            raise Unanswerable(
                f"the rows or columns have too many entries for row order at p = {p}: {_SUGGESTION}"
            ) from None
        least, most = math.exp(by_rows[p] / p - ROUNDING), math.sqrt(total) * math.exp(ROUNDING)
        return answer_of(Interval(*(min(max(end, least), most) for end in norm)), confidence, "sampling", 0, advice)

    return [answer(int(p)) for p in powers]


def _summed(rows: Rows) -> tuple[Array, Array, Floats]:
    """Return the row, column and value of each entry, with repeats added up."""
    owners = np.repeat(np.arange(len(rows)), rows.lengths)
    order = np.lexsort((rows.indices, owners))
    owners, cols = owners[order], rows.indices[order]
    firsts = np.flatnonzero((np.diff(owners, prepend=-1) != 0) | (np.diff(cols, prepend=-1) != 0))
    return owners[firsts], cols[firsts], np.add.reduceat(rows.values[order].astype(float), firsts)


def _outer_products(owners: Array, cols: Array, values: Floats) -> Iterator[Updates]:
    """Yield Σ aᵀa over the rows a as updates, a few rows of the sum at a time."""
    names, numbers = np.unique(cols, return_inverse=True)
    a = sparse.csr_array((values, (owners, numbers)), (int(owners.max(initial=0)) + 1, len(names)))
    transposed, pairs = a.T.tocsr(), np.cumsum(np.bincount(numbers, np.diff(a.indptr)[owners]))
    for start, end in pairwise([*np.unique(pairs // PAIRS, return_index=True)[1].tolist(), len(names)]):
        product = (transposed[start:end] @ a).tocoo()
        yield Updates(names[start + product.row], names[product.col], product.data)


def _with_rows(graph: Graph, reservoir: _Reservoir, kind: Sparse, unit: float) -> Graph:
    """Return the graph of B's sampled rows, plus A's rows as the only starting points.

    A's columns get the same fingerprints as in the sketch.
    """
    entries = reservoir.entries
    cols = (hashing.draws(kind.keys[1], frozen(entries.cols, np.uint64).copy()) >> (64 - BITS)).astype(int)
    short = ~(cols % kind.span)
    named = np.where(np.isin(short, graph.cols) & ~np.isin(cols, graph.cols), short, cols)
    chances = reservoir.weights / np.maximum(reservoir.weights, reservoir.threshold)
    starts = np.ones(len(cols), bool)
    rows = Graph(entries.rows + (1 << BITS), named, entries.deltas / math.sqrt(unit), chances, starts, ~starts)
    return Graph(*map(np.concatenate, zip(graph._replace(opens=~graph.opens), rows, strict=True)))
