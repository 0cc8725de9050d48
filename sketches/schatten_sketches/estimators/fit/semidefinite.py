"""The evidence in a sketch S M Sᵀ of a semidefinite M: the matrix itself for kind "psd", and AᵀA for kind "rows".

Its eigenvalues are the squared singular values of S M^½, a sketch of one side. So the fit's d are M's eigenvalues.
"""

import math
from functools import cached_property

import numpy as np

from schatten_sketches.arrays import EPS, Array, Floats, Words
from schatten_sketches.errors import Unanswerable
from schatten_sketches.estimators.fit.agreeing import CERTAIN, Moment
from schatten_sketches.estimators.fit.bilinear import Bilinear
from schatten_sketches.estimators.fit.cycles import Ring
from schatten_sketches.estimators.fit.general import assembled, squared_norm
from schatten_sketches.estimators.fit.occupancy import Count, live_count
from schatten_sketches.estimators.fit.vectors import Basis, weights_of
from schatten_sketches.estimators.interval import Interval
from schatten_sketches.estimators.quantiles import deviations
from schatten_sketches.estimators.spectra import Blurred, Exact, Spectra
from schatten_sketches.estimators.vectors import Pair, Weights, untangle
from schatten_sketches.kinds.general import Parts
from schatten_sketches.kinds.psd import Psd
from schatten_sketches.kinds.rows import ROW_COUNT, Gram
from schatten_sketches.questions import KyFan, Query, Schatten, SingularValues
from schatten_sketches.spec import Side
from schatten_sketches.state import State
from schatten_sketches.state.key_sample import Keys

PSD_RTOL = 1e-6  # of the largest eigenvalue: a matrix computed in single precision can be this far from PSD
COARSE = 1e-6  # of the largest eigenvalue. A higher floor may hide singular values of a thousandth of the largest
UNDER_THE_FLOOR = (
    "What is left of the rows is small beside the rounding of what was sent: subtract a typical row before sending."
)


class Semidefinite(Bilinear):
    def __init__(self, state: State, version: int, side: Side, parts: Parts) -> None:
        super().__init__(state, version)
        self.sides, self._parts, self.trace = (side,), parts, float(state.values[-1])

    def blocks(self) -> Array:
        return self._parts.blocks

    @cached_property
    def signed(self) -> Array:
        """Return the sketch's eigenvalues, largest first."""
        y = assembled(self._parts.blocks, 1 / self.sides[0].blocks)
        if np.abs(y - y.T).max() > self.state.floor + PSD_RTOL * np.abs(y).max():
            raise Unanswerable(
                'kind "psd" promises a positive semidefinite matrix, but this one is not symmetric: send both '
                'triangles, or create it with symmetric true, or use kind "general"'
            )
        return np.linalg.eigvalsh(y)[::-1]

    @cached_property
    def tolerance(self) -> float:
        return max(float(np.abs(self.signed).max()) * EPS * self.sides[0].size ** (1 / self.gram), self.state.floor)

    @cached_property
    def values(self) -> Floats:
        return self.signed[self.signed > self.tolerance]

    @property
    def visibly_indefinite(self) -> bool:
        return min(self.signed[-1], self.trace) < -self.state.floor - PSD_RTOL * np.abs(self.signed).max()

    @cached_property
    def live(self) -> Count:
        count = live_count(self._parts.live_rows, self.state.spec.lengths[1])
        return count._replace(value=max(count.value, len(self.values)))

    def _weights(self, k: int, keys: Keys, block_keys: Words) -> list[Weights]:
        count = len(self.values)
        vectors = np.linalg.eigh(assembled(self._parts.blocks, 1 / self.values[0]))[1][:, ::-1][:, :count]
        untangle(vectors, self.values, vectors.copy(), k)
        return [side for (side,) in weights_of([Basis.of(self.sides[0], vectors, keys, block_keys)], self.values, k)]

    def companions(self) -> list[Moment]:
        trace = max(self.trace / self.values[0], 1e-3)
        return [Moment(1, trace, CERTAIN * trace)]

    def _intervals(self, query: Query) -> tuple[str, list[Interval]]:
        """Answer a query, and tighten the interval with the trace.

        The trace gives the norm at p = gram. That is an upper bound on the norms at larger p, and a lower bound on
        those at smaller p.
        """
        question, floor = query.question, self.state.floor
        trace = Interval(self.trace * (self.trace > floor), self.trace - floor, self.trace + floor).root(self.gram)
        if question == Schatten(self.gram) and (query.method is None or not self.hashed):
            return "exact", [trace]
        method, intervals = super()._intervals(query)
        if method == "spectrum" and isinstance(question, Schatten) and question.p < self.gram:
            return method, [Interval(*map(max, intervals[0], trace))]
        if method == "spectrum" and (
            isinstance(question, Schatten | SingularValues)
            or (isinstance(question, KyFan) and (self.gram == 1 or question.k == 1))
        ):
            return method, [Interval(*map(min, interval, trace)) for interval in intervals]
        return method, intervals


class PsdEstimator(Semidefinite):
    def __init__(self, state: State, version: int) -> None:
        super().__init__(state, version, state.spec.sides[0], Psd(state.spec).parts(state.values))

    def companions(self) -> list[Moment]:
        return [*super().companions(), squared_norm(self._parts.entries / self.values[0], power=2, least=1e-9)]

    def vectors(self, k: int) -> list[Pair]:
        return [Pair(side, side) for side in self._weights(k, self.state.keys[0], Psd(self.state.spec).block_keys[0])]

    def require_semidefinite(self) -> None:
        if self.visibly_indefinite:
            raise Unanswerable(
                f'kind "psd" promises a positive semidefinite matrix, but its sketch has the eigenvalue '
                f'{self.signed[-1]:.3g} and its trace is {self.trace:.3g}: kind "general" takes any matrix'
            )

    def _intervals(self, query: Query) -> tuple[str, list[Interval]]:
        self.require_semidefinite()
        return super()._intervals(query)


class PsdDifferenceEstimator(PsdEstimator):
    """For a difference, which is symmetric but may be indefinite. Its eigenvalues still give the norms with even p."""

    def require_semidefinite(self) -> None:
        """Require only symmetry, which `signed` checks."""
        _ = self.signed

    @cached_property
    def values(self) -> Floats:
        sizes = np.sort(np.abs(self.signed))[::-1]
        return sizes[sizes > self.tolerance]

    def _intervals(self, query: Query) -> tuple[str, list[Interval]]:
        question, confidence = query.question, query.confidence
        assert isinstance(question, Schatten)
        if not self.hashed or not len(self.values):
            return self.spectra.method, [self.spectra.interval(question, confidence)]
        if query.method or 2 < question.p <= Ring(self.sides).longest:
            return self._by_cycles(question, confidence)
        z = deviations(confidence)
        reached = min(question.p, Ring(self.sides).longest // 2 * 2)
        if reached > 2:
            known = self._by_cycles(Schatten(reached), confidence)[1][0]
        else:
            reached, (_, total, deviation) = 2, self.companions()[1]
            margin = math.exp(z * deviation / total)
            known = Interval(total, total / margin, total * margin).root(2, self.unit)
        # Past the longest cycle, Hölder's inequality bounds the norm by the last that is known.
        lower = known.lower * self.live.upper(z) ** (1 / question.p - 1 / reached)
        estimate = known.estimate if reached == question.p else math.sqrt(lower) * math.sqrt(known.upper)
        return "cycles" if reached == question.p else "bounds", [Interval(estimate, lower, known.upper)]

    def _advice(self, query: Query, method: str) -> str:
        return "A larger size narrows it, and blocks of at least p let cycles reach it."


class RowsEstimator(Semidefinite):
    gram = 2

    def __init__(self, state: State, version: int) -> None:
        super().__init__(state, version, state.spec.sides[1], Gram(state.spec).parts(state.values))
        self._rows = float(state.values[ROW_COUNT])

    @cached_property
    def live(self) -> Count:
        columns = super().live
        return min(columns, Count(max(self._rows, len(self.values))), key=lambda count: count.upper(2))

    def _candidates(self) -> Spectra:
        """Return the candidate spectra, allowing for values under the rounding floor.

        Centring or removing rows cancels energy but leaves its rounding error. The more was cancelled, the more values
        may be hidden.
        """
        floor = self.state.floor
        if self.hashed or not floor:
            return super()._candidates()
        unseen = int(min(self.sides[0].size, self._rows)) - len(self.values)
        if unseen > 0 and self._rows > 1 and floor > COARSE * self.values.max(initial=0):
            return Blurred(self.values, floor, 1 / self.gram, unseen)
        cancelled = int(self.state.mass / max(self.trace, floor))
        return Exact(self.values, floor, 1 / self.gram, max(min(unseen, cancelled), 1))

    def _advice(self, query: Query, method: str) -> str:
        return UNDER_THE_FLOOR if not self.hashed and method == Blurred.method else super()._advice(query, method)

    def vectors(self, k: int) -> list[Pair]:
        """Return only the right singular vectors, since whole rows have no keys."""
        return [Pair(cols=side) for side in self._weights(k, self.state.keys[1], Gram(self.state.spec).block_keys)]

    def _intervals(self, query: Query) -> tuple[str, list[Interval]]:
        if self._rows < 0 or self.visibly_indefinite or len(self.values) > self._rows:
            cause = (
                "the other matrix has rows of its own"
                if self.state.difference
                else "rows were taken back that were never added"
            )
            raise Unanswerable(
                f'{cause}, so what is left is not a set of rows: kind "general" subtracts any two matrices'
            )
        return super()._intervals(query)
