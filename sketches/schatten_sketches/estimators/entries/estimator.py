"""Chooses, for each question, the least work that answers it from the entries."""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from operator import attrgetter

import numpy as np
import scipy.linalg

from schatten_sketches.arrays import EPS, Array, unit_near
from schatten_sketches.batch import Updates
from schatten_sketches.estimators.entries import dense, dominant, leading
from schatten_sketches.estimators.entries.blocks import Blocks, Compacted, Sparse, compacted, folded, tall
from schatten_sketches.estimators.entries.held import Held
from schatten_sketches.estimators.entries.quadrature import Quadrature
from schatten_sketches.estimators.entries.values import Between, Values
from schatten_sketches.estimators.entries.vectors import leading_pairs
from schatten_sketches.estimators.estimator import ALL_ROUNDING, Estimator
from schatten_sketches.estimators.interval import Interval
from schatten_sketches.estimators.spectra import Exact, Spectra
from schatten_sketches.estimators.vectors import Pair, Weights
from schatten_sketches.questions import (
    DEFAULT_CONFIDENCE,
    Components,
    KyFan,
    Query,
    Question,
    Rank,
    Schatten,
    SingularValues,
    StableRank,
)
from schatten_sketches.questions.spectrum import Spectrum
from schatten_sketches.state import State

QUICK_SECONDS, DENSE_SECONDS = 0.02, 4.0  # for dense solvers: where Lanczos would do, and where all values are needed
MAX_EVEN_P, PRODUCT_TERMS, PIECE_TERMS = 16, 1e8, 1e7  # for norms by sparse products: in all, and held at once
MIN_SIDE = 8  # in the tolerance: folding and solving cost even a tiny matrix a few roundings
NEGLIGIBLE = 1e-140  # of the largest entry. The squares of smaller entries would underflow


@dataclass(frozen=True)
class _NormOfTop(Question):
    """The root of the sum of the k largest squares."""

    k: int

    def of(self, spectrum: Spectrum) -> float:
        squares = Spectrum(np.square(spectrum.values / spectrum.top), spectrum.counts)
        return spectrum.top * math.sqrt(KyFan(self.k).of(squares))


class EntriesEstimator(Estimator):
    def __init__(self, state: State, held: Held, version: int, semidefinite: bool = False) -> None:
        super().__init__(version)
        entries = held.entries
        self._spec, self._floor, self._ceiling, self._entries = state.spec, held.floor, held.ceiling, entries
        self._semidefinite = semidefinite
        self._frobenius = float(scipy.linalg.norm(np.sort(entries.deltas).astype(float), check_finite=False))
        self._unit = unit_near(self._frobenius)
        self._leading: dict[int, tuple[str, Values] | None] = {}

    def _intervals(self, query: Query) -> tuple[str, list[Interval]]:
        question, confidence = query.question, query.confidence
        if self._frobenius <= self._floor:
            return Exact(np.empty(0), self._floor).answer(query)
        if self._semidefinite and question == Schatten(1):
            on_diagonal = self._entries.deltas[self._entries.rows == self._entries.cols]
            return "exact", [self._rounded(math.fsum(on_diagonal.tolist()))]
        norm = self._by_products(question.p) if isinstance(question, Schatten) else None
        if norm:
            return "exact", [self._rounded(norm)]
        if isinstance(question, StableRank):
            return self._stable_rank(confidence)
        k = _values_needed(question)
        spectra = self._top(k) if k else None
        if spectra:
            return spectra.answer(query)
        whole = self._whole
        if isinstance(whole, Spectra):
            return whole.answer(query)
        if isinstance(question, SingularValues):
            return self._spectra("lanczos", whole.largest(question.k, confidence)).answer(query)
        if isinstance(question, Components):
            return "lanczos", [self._components(whole, question, confidence)]
        if isinstance(question, Rank):
            return "lanczos", [self._rank(whole, question, confidence)]
        return "lanczos", [whole.interval(question, confidence)]

    @cached_property
    def zero_below(self) -> float:
        if self._frobenius <= self._floor:
            return self._floor
        whole = self._whole
        return self._tolerance(whole.centre.top if isinstance(whole, Spectra) else self._rough_top(whole).estimate)

    def _advice(self, query: Query, method: str) -> str:
        if self._frobenius <= self._floor:
            return ALL_ROUNDING
        return "A block of this matrix is too large to solve densely, and Lanczos cannot resolve its smaller values."

    def vectors(self, k: int) -> list[Pair]:
        matrix, rows, cols = self._compacted
        if k > 1 or not (self._first and (self._is_first_proven or self._clear_first)):
            return leading_pairs(self._blocks, (rows, cols), k, self._generator())
        right = self._first.vectors[:, 0]
        image = matrix @ right
        return [Pair(Weights(rows, image / np.linalg.norm(image)), Weights(cols, right))]

    @property
    def _scaled(self) -> Updates:
        """Return the entries in units that put the norms near 1."""
        scaled = replace(self._entries, deltas=self._entries.deltas / np.float64(self._unit))
        sizes = np.abs(scaled.deltas)
        return scaled if sizes.min() > NEGLIGIBLE else scaled[sizes > NEGLIGIBLE]

    @cached_property
    def _compacted(self) -> Compacted:
        return compacted(self._scaled)

    @property
    def _matrix(self) -> Sparse:
        return self._compacted.matrix

    @cached_property
    def _first(self) -> leading.Ritz | None:
        return dominant.leading_vector(self._matrix)

    @property
    def _is_first_proven(self) -> bool:
        return self._first is not None and dominant.is_proven(self._first, self._frobenius / self._unit)

    @cached_property
    def _clear_first(self) -> Values | None:
        """Return the bounds on σ₁, if a random start shows that all else lies below `_first`."""
        return self._first and dominant.bounds_if_clear(self._matrix, self._first, self._generator())

    @cached_property
    def _blocks(self) -> Blocks:
        return Blocks(self._matrix)

    @cached_property
    def _folded(self) -> tuple[Blocks, Array]:
        """Return the blocks after folding, and which of them are solved densely."""
        blocks = Blocks(folded(self._matrix))
        return blocks, dense.affordable(blocks, np.ones(blocks.count, bool), DENSE_SECONDS)

    @cached_property
    def _whole(self) -> Spectra | Quadrature:
        blocks, chosen = self._folded
        solved = dense.solve(blocks, chosen).times(self._unit)
        if chosen.all():
            return self._spectra("exact", solved)
        solved = solved.above(self._tolerance(solved.estimate.max(initial=0)))
        return Quadrature(solved, blocks.together(~chosen), self._unit, self._floor, self._generator())

    def _generator(self) -> np.random.Generator:
        return np.random.default_rng(self._spec.seed)

    def _tolerance(self, top: float) -> float:
        """Return numpy's rank tolerance for the largest block, or for a side that the sketch would keep whole.

        Outliers are solved separately, so their size does not count.
        """
        top = min(top, self._ceiling)
        kept_whole = [side.size for side in self._spec.sides if side.whole]
        return max(top * EPS * max(MIN_SIDE, int(self._blocks.long.max()), *kept_whole), self._floor)

    def _spectra(self, method: str, values: Values) -> Spectra:
        is_plain_top = len(values.estimate) == 1  # it is far above its own rounding, so the blocks need not be found
        tolerance = self._floor if is_plain_top else self._tolerance(values.estimate[0])
        return Between(method, values.above(tolerance), self._floor)

    def _rounded(self, norm: float) -> Interval:
        return Interval.around(norm, self._floor)

    def _by_products(self, p: float) -> float | None:
        """Return the Schatten norm by sparse products, or None if p is not a small even number or they cost too much.

        For an even p, the p-th power of the norm is the sum of the squares in a product A Aᵀ A … of p / 2 terms.
        """
        if p == 2:
            return self._frobenius
        if p not in range(4, MAX_EVEN_P + 1, 2):
            return None
        a = tall(self._matrix)
        *inner, last = ((a.T.tocsr(), a) * MAX_EVEN_P)[: int(p) // 2 - 1]
        product = a
        for factor in inner:
            if _terms(factor, product) > PIECE_TERMS:
                return None
            product = factor @ product
        terms = _terms(last, product)
        if terms > PRODUCT_TERMS:
            return None
        step = math.ceil(last.shape[0] / math.ceil(terms / PIECE_TERMS))
        pieces = ((last[start : start + step] @ product).data for start in range(0, last.shape[0], step))
        return self._unit * math.hypot(*(scipy.linalg.norm(piece, check_finite=False) for piece in pieces)) ** (2 / p)

    def _stable_rank(self, confidence: float) -> tuple[str, list[Interval]]:
        method, (top,) = self._intervals(Query(KyFan(1), confidence))
        if not top.estimate:
            return method, [Interval(0, 0, 0)]
        norm, most = self._rounded(self._frobenius), min(self._matrix.shape)
        upper = min((norm.upper / top.lower) ** 2, most) if top.lower else most
        return method, [Interval((norm.estimate / top.estimate) ** 2, max((norm.lower / top.upper) ** 2, 1), upper)]

    def _top(self, k: int) -> Spectra | None:
        """Return a spectrum that begins with the k largest values, or None if finding all the values is better."""
        if k not in self._leading:
            self._leading = dict(list(self._leading.items())[-3:]) | {k: self._largest(k)}
        found = self._leading[k]
        return self._spectra(*found) if found else None

    def _largest(self, k: int) -> tuple[str, Values] | None:
        if k == 1 and self._first and self._is_first_proven:
            return "exact", Values.exactly(np.sqrt(self._first.squares)).times(self._unit)
        blocks, wanted = self._blocks, self._blocks.contenders(k)
        chosen = dense.affordable(blocks, wanted, QUICK_SECONDS)
        if np.array_equal(chosen, wanted):
            return "exact", dense.solve(blocks, chosen).first(k).times(self._unit)
        if k == 1 and self._clear_first:
            return "lanczos", self._clear_first.times(self._unit)
        rest, rng = blocks.together(wanted & ~chosen), self._generator()
        if k > leading.reach(rest):
            return None
        ritz = leading.by_lanczos(rest, k, rng)
        found = leading.bounds(rest, k, ritz, rng) if len(ritz.squares) == k else None
        if found is None or not leading.tight(found):
            if self._folded[1].all():
                return None
            found = leading.bounds(rest, k, leading.by_filtering(rest, k, ritz, rng), rng)
        return "lanczos", Values.join([dense.solve(blocks, chosen), found]).first(k).times(self._unit)

    @staticmethod
    def _rough_top(whole: Quadrature) -> Interval:
        """Return σ₁ as well as the tolerance for rounding needs it."""
        return Interval(*np.concatenate(whole.largest(1, DEFAULT_CONFIDENCE)))

    def _components(self, whole: Quadrature, question: Components, confidence: float) -> Interval:
        """Find where each end of the interval of the top values' norm reaches its share of the Frobenius norm."""
        norm_of_top = cache(lambda k: whole.interval(_NormOfTop(k), confidence))
        wanted, counts = math.sqrt(question.share) * self._frobenius, range(1, whole.most_rank)

        def first(end: Callable[[Interval], float]) -> float:
            return 1.0 + bisect_left(counts, wanted, key=lambda k: end(norm_of_top(k)))

        return Interval(*(first(attrgetter(end)) for end in ("estimate", "upper", "lower")))

    def _rank(self, whole: Quadrature, question: Rank, confidence: float) -> Interval:
        top = self._intervals(Query(KyFan(1), confidence))[1][0] if question.rtol else self._rough_top(whole)
        thresholds = (max(question.threshold(value), self._tolerance(top.estimate)) for value in top)
        counts = [whole.count_above(threshold, confidence) for threshold in dict.fromkeys(thresholds)]
        return Interval(counts[0].estimate, min(c.lower for c in counts), max(c.upper for c in counts))


def _terms(left: Sparse, right: Sparse) -> float:
    """Return the number of multiplications in the product of two sparse matrices."""
    return float(np.diff(right.indptr)[left.indices].sum(dtype=float))


def _values_needed(question: Question) -> int | None:
    """Return how many of the largest values a question depends on, or None if it depends on all of them."""
    if isinstance(question, KyFan | SingularValues):
        return question.k
    return 1 if question == Schatten(math.inf) else None
