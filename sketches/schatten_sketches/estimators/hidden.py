"""Intervals that allow for what rounding may have hidden from an estimator, or added to what it sees.

The matrix is A = B + E, and the estimator sees B. The bounds are the triangle inequality (for p < 1, that of the p-th
powers), Weyl's inequalities σ_{i+m}(B) ≤ σ_i(A) ≤ σ_{i−m}(B) for E of rank m, and Fannes's for the entropies.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from schatten_sketches.arrays import EPS, unit_near
from schatten_sketches.estimators.estimator import Estimator
from schatten_sketches.estimators.interval import Interval
from schatten_sketches.estimators.vectors import Pair
from schatten_sketches.kinds import kind_of
from schatten_sketches.questions import (
    MAX_SINGULAR_VALUES,
    Components,
    EffectiveRank,
    Entropy,
    KyFan,
    Query,
    Question,
    Rank,
    Schatten,
    SingularValues,
    SpectralSum,
    StableRank,
)
from schatten_sketches.questions.spectrum import Spectrum
from schatten_sketches.state import State
from schatten_sketches.state.grain import RESIDUE

STRETCH = 2  # by which hashing may have shrunk what lies under the threshold
SOLVER_HIDES = 0.25  # of the typical delta. A solver's tolerance is seldom reached, so it gets more room than a floor
COARSE = 1e-6  # of a sketch's norm. Under a higher floor, even residues add noticeably to its norms
STILL_EXACT = 1e-9  # the share by which an answer may be widened, and keep the name of its method
HIDDEN_BY_ROUNDING = (
    "Some values were so much larger than the others that their rounding may hide data: leave them out, or ask about "
    "a range of time without them."
)


class Hidden(NamedTuple):
    """Bounds on E."""

    rank: int
    top: float
    frobenius: float
    nuclear: float
    error: float
    """The nuclear norm of the part of B that may not be in A."""
    share: float = 0.0
    """Besides, each singular value may be off by this share of itself."""
    is_local: bool = False
    """Whether B is held as its entries, and so can answer every question."""
    is_data: bool = True
    """Whether E may be real data. If not, it is rounding residue, which adds to norms but not to any kind of rank."""

    def norm(self, p: float) -> float:
        """Return a bound on its Schatten norm at p ≥ 1, by Hölder's inequality."""
        if p >= 2:
            return self.frobenius ** (2 / p) * self.top ** (1 - 2 / p)
        return self.nuclear ** (2 / p - 1) * self.frobenius ** (2 - 2 / p)


def in_sketch(state: State, estimator: Estimator) -> Hidden | None:
    """Return bounds on what a sketch's estimator has treated as zero, or None if that cannot matter."""
    size, values = max(side.size for side in state.spec.sides), state.values[: kind_of(state.spec).gauge]
    unit = unit_near(float(np.abs(values).max()))
    norm = unit * float(np.linalg.norm(values / unit))
    is_data = state.floor > RESIDUE * state.typical
    is_coarse = state.floor > COARSE * norm and not state.spec.traits.takes_rows  # rows allow for that themselves
    if not (is_data or is_coarse or STRETCH * norm * EPS * size > SOLVER_HIDES * state.typical):
        return None
    threshold = estimator.zero_below**state.degree
    is_data |= threshold > SOLVER_HIDES * state.typical
    if not ((is_data or is_coarse) and estimator.has_zeros):
        return None
    count, top = state.most_rank, (STRETCH * threshold) ** (1 / state.degree)
    if state.spec.traits.takes_rows:
        frobenius = math.sqrt(size) * top
    else:  # hashing keeps the Frobenius norm, but kind "sparse" applies its threshold to each entry
        terms = state.terms if state.spec.traits.sampled else size
        frobenius = min(math.sqrt(terms) * top, STRETCH * (norm + state.floor))
    top = frobenius if state.spec.traits.sampled else min(top, frobenius)
    frobenius = min(frobenius, math.sqrt(count) * top)
    return Hidden(
        count, top, frobenius, math.sqrt(count) * frobenius, state.floor ** (1 / state.degree), is_data=is_data
    )


class Widened(Estimator):
    """Wraps another estimator, and widens its intervals to allow for what rounding has hidden from it."""

    def __init__(self, seen: Estimator, most_rank: int, find_hidden: Callable[[], Hidden | None]) -> None:
        super().__init__(seen.version)
        self._seen, self._most_rank, self._find_hidden = seen, most_rank, find_hidden

    @cached_property
    def _hidden(self) -> Hidden | None:
        return self._find_hidden()

    @property
    def zero_below(self) -> float:
        return self._seen.zero_below

    @property
    def unwidened(self) -> Estimator:
        return self._seen

    def vectors(self, k: int) -> list[Pair]:
        return self._seen.vectors(k)

    def _advice(self, query: Query, method: str) -> str:
        hidden = self._hidden if method == "bounds" else None
        if hidden and hidden.is_data and self._seen._intervals(query)[0] != method:
            return HIDDEN_BY_ROUNDING
        return self._seen._advice(query, method)

    def _intervals(self, query: Query) -> tuple[str, list[Interval]]:
        method, seen = self._seen._intervals(query)
        if method == "frobenius":  # it reads the counters, and applies no threshold
            return method, seen
        hidden = self._hidden
        if not hidden:
            return method, seen
        if not hidden.is_data and isinstance(query.question, Rank | Components | StableRank | EffectiveRank | Entropy):
            return method, seen

        def ask(question: Question) -> list[Interval]:
            return self._seen._intervals(Query(question, query.confidence))[1]

        bounds = _Bounds(ask, hidden, self._most_rank, self._seen)
        wide = bounds.of(query.question, seen) if hidden.rank else seen
        if not isinstance(query.question, Rank | Components):
            wide = [Interval(mid, low * (1 - hidden.share), high * (1 + hidden.share)) for mid, low, high in wide]
        is_wider = any(
            (new.upper - new.lower) - (old.upper - old.lower) > STILL_EXACT * new.upper
            for old, new in zip(seen, wide, strict=True)
        )
        return "bounds" if is_wider and hidden.is_data else method, wide


class _Bounds:
    """From intervals for B to intervals for A."""

    def __init__(
        self, ask: Callable[[Question], list[Interval]], hidden: Hidden, most_rank: int, seen: Estimator
    ) -> None:
        self._ask, self._hidden, self._most_rank, self._seen = ask, hidden, max(most_rank, 1), seen

    def of(self, question: Question, seen: list[Interval]) -> list[Interval]:
        if isinstance(question, SingularValues):
            return self._singular_values(seen)
        (one,) = seen
        if isinstance(question, Schatten):
            lower, upper = self._schatten(question.p, one)
        elif isinstance(question, KyFan):
            lower, upper = self._ky_fan(question.k, one)
        elif isinstance(question, Rank):
            lower, upper = self._rank(question, one)
        elif isinstance(question, Components):
            lower, upper = self._components(question.share)
        elif isinstance(question, StableRank):
            lower, upper = self._stable_rank()
        elif isinstance(question, SpectralSum):
            lower, upper = self._spectral_sum(question, one)
        elif isinstance(question, Entropy):
            lower, upper = self._entropy(one.lower, one.upper)
        else:
            lower, upper = map(math.exp, self._entropy(*(math.log(max(end, 1)) for end in one[1:])))
            lower *= self._of_a(math.inf).lower > 0
        return [Interval(one.estimate, max(lower, 0.0), upper)]

    @cached_property
    def _top(self) -> Interval:
        return self._ask(Schatten(math.inf))[0]

    def _of_a(self, p: float) -> Interval:
        return self.of(Schatten(p), self._ask(Schatten(p)))[0]

    def _schatten(self, p: float, seen: Interval) -> tuple[float, float]:
        hidden = self._hidden
        if p >= 1:
            lower, upper = seen.lower - hidden.error, seen.upper + hidden.norm(p)
        else:
            lower = max(seen.lower**p - hidden.rank ** (1 - p) * hidden.error**p, 0) ** (1 / p)
            upper = float(np.float64(seen.upper**p + hidden.rank ** (1 - p) * hidden.nuclear**p) ** (1 / p))
        lower = max(lower, 0.0)
        if hidden.is_local and lower < (1 - STILL_EXACT) * seen.lower:
            if p == math.inf:
                return self._singular_values([seen])[0].lower, upper
            corrupted = hidden.rank * min(self._top.upper / seen.lower, 1) ** p
            lower = max(lower, seen.lower * max(1 - corrupted, 0) ** (1 / p))
        return lower, upper

    def _ky_fan(self, k: int, seen: Interval) -> tuple[float, float]:
        hidden = self._hidden
        if k == 1:
            return self._schatten(math.inf, seen)
        corrupted = min(hidden.error, hidden.rank * self._top.upper)
        return seen.lower - corrupted, seen.upper + min(hidden.nuclear, k * hidden.top)

    def _singular_values(self, seen: list[Interval]) -> list[Interval]:
        hidden, k = self._hidden, len(seen)
        lower, upper = np.array([(one.lower - hidden.error, one.upper + hidden.top) for one in seen]).T
        if hidden.is_local and hidden.rank < min(self._most_rank, MAX_SINGULAR_VALUES - k):
            further = np.array(self._ask(SingularValues(k + hidden.rank)))
            lower = np.maximum(lower, further[hidden.rank :, 1])
            upper[hidden.rank :] = np.minimum(upper[hidden.rank :], further[: max(k - hidden.rank, 0), 2])
        return [Interval(one.estimate, max(low, 0.0), high) for one, low, high in zip(seen, lower, upper, strict=True)]

    def _rank(self, question: Rank, seen: Interval) -> tuple[float, float]:
        hidden, fewest, most = self._hidden, seen.lower, seen.upper
        low = high = max(question.tol or 0.0, self._seen.zero_below)
        if question.rtol:
            low, high = (max(question.threshold(end), low) for end in self._of_a(math.inf)[1:])
            fewest, most = self._ask(Rank(high))[0].lower, self._ask(Rank(low))[0].upper
        lower = max(fewest - hidden.rank, self._ask(Rank(high + hidden.error))[0].lower)
        upper = most + hidden.rank
        if low - hidden.top > self._seen.zero_below:
            upper = min(upper, self._ask(Rank(low - hidden.top))[0].upper)
        return min(lower, fewest), min(upper, self._most_rank)

    def _components(self, share: float) -> tuple[float, float]:
        """By Mirsky's inequality, the lists of the values of A and of B lie within some angle of each other."""
        moved, norm = self._hidden.frobenius + self._hidden.error, self._ask(Schatten(2))[0].lower
        if moved >= norm:
            return 0.0, self._most_rank
        own, angle = math.asin(math.sqrt(share)), math.asin(moved / norm) + self._hidden.share
        less, more = (math.sin(min(max(own + sign * angle, 0), math.pi / 2)) ** 2 for sign in (-1, 1))
        lower = self._ask(Components(min(less, share)))[0].lower if less else 1.0
        return lower, self._ask(Components(more))[0].upper if more < 1 - 1e-9 else self._most_rank

    def _stable_rank(self) -> tuple[float, float]:
        norm, top = self._of_a(2), self._of_a(math.inf)
        if not top.lower:
            return 0.0, self._most_rank
        return max((norm.lower / top.upper) ** 2, 1), min(norm.upper / top.lower, math.sqrt(self._most_rank)) ** 2

    def _spectral_sum(self, question: SpectralSum, seen: Interval) -> tuple[float, float]:
        """Return the bounds for A. They rely on every spectral function growing with σ."""
        hidden, top = self._hidden, self._top.upper

        def of_one(value: float) -> float:
            return question.of(Spectrum.of(np.array([value]))) if value else 0.0

        return seen.lower - hidden.rank * of_one(top), seen.upper + hidden.rank * of_one(top + hidden.top)

    def _entropy(self, lower: float, upper: float) -> tuple[float, float]:
        """Return the bounds on the entropy of A, given those for B.

        By Mirsky's inequality, the two distributions lie within `distance` of each other in total variation.
        """
        most, norm = math.log(self._most_rank), self._ask(Schatten(2))[0].lower
        moved = 2 * (self._hidden.nuclear + self._hidden.error)
        if 2 * moved >= norm:
            return 0.0, most
        distance = max(moved / norm, EPS)
        change = distance * (most + 1 - math.log(distance))
        return max(lower - change, 0.0), min(upper + change, most)
