"""A matrix of few rows and columns, as most windows are. A dense solver costs less than finding its blocks would."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from schatten_sketches.arrays import EPS, Array, Floats, unit_near
from schatten_sketches.batch import Updates
from schatten_sketches.estimators.entries.held import Held
from schatten_sketches.estimators.estimator import Estimator
from schatten_sketches.estimators.interval import Interval
from schatten_sketches.estimators.spectra import Exact
from schatten_sketches.estimators.vectors import TIED, Found, Pair, Weights, untangle
from schatten_sketches.questions import KyFan, Query, Schatten, SingularValues
from schatten_sketches.state import State

MAX_ENTRIES, MAX_SHORT, MAX_WORDS = 10_000, 200, 1 << 20
MAX_SVD_WORK = 3e6  # the long side times the square of the short one
ROUNDING, CLEAR = 8 * EPS, 1e-6  # as shares of σ₁. A value between these needs the fallback estimator
_FROBENIUS, _OF_THE_TOP = Schatten(2), (Schatten(math.inf), KyFan(1), SingularValues(1))


class SmallEstimator(Estimator):
    """Answers with a dense solver. `fallback` makes the estimator for the matrices and questions that it cannot do."""

    def __init__(self, entries: Updates, floor: float, version: int, fallback: Callable[[], Estimator]) -> None:
        super().__init__(version)
        self._entries, self._floor, self._fallback = entries, floor, fallback
        self._frobenius = math.hypot(*np.sort(entries.deltas).tolist())
        self._unit = unit_near(self._frobenius)

    @classmethod
    def of(cls, state: State, held: Held, version: int, fallback: Callable[[], Estimator]) -> Estimator:
        suits = not state.spec.traits.semidefinite and len(held.entries) <= MAX_ENTRIES and held.ceiling == math.inf
        return cls(held.entries, held.floor, version, fallback) if suits else fallback()

    def _intervals(self, query: Query) -> tuple[str, list[Interval]]:
        if self._frobenius <= self._floor:
            return Exact(np.empty(0), self._floor).answer(query)
        if query.question == _FROBENIUS:
            return "exact", [Interval.around(self._frobenius, self._floor)]
        if query.question in _OF_THE_TOP and self._dense and self._top.value > self._floor:
            return "exact", [Interval.around(self._top.value, self._floor)]
        return self._spectra.answer(query) if self._spectra else self._fallback()._intervals(query)

    @property
    def zero_below(self) -> float:
        if self._frobenius <= self._floor:
            return self._floor
        return max(ROUNDING * self._spectra.centre.top, self._floor) if self._spectra else self._fallback().zero_below

    def _advice(self, query: Query, method: str) -> str:
        return self._fallback()._advice(query, method)

    def vectors(self, k: int) -> list[Pair]:
        if self._dense and k == 1:
            return [self._top.pair]
        if not (self._dense and self._spectra):
            return self._fallback().vectors(k)
        left, values, right = np.linalg.svd(self._dense.matrix, full_matrices=False)
        untangle(left, values, right.T, k)
        return list(map(self._dense.pair, left.T[:k], right[:k]))

    @cached_property
    def _dense(self) -> "_Tall | None":
        entries = self._entries
        (rows, i), (cols, j) = (np.unique(side, return_inverse=True) for side in (entries.rows, entries.cols))
        if min(len(rows), len(cols)) > MAX_SHORT or len(rows) * len(cols) > MAX_WORDS:
            return None
        matrix = np.zeros((len(rows), len(cols)))
        matrix[i, j] = entries.deltas / np.float64(self._unit)
        return _Tall(matrix if len(rows) >= len(cols) else matrix.T, rows, cols)

    @cached_property
    def _top(self) -> Found:
        """Find the largest value from the Gram matrix, which loses no accuracy for that value."""
        assert self._dense
        a = self._dense.matrix
        squares, right = np.linalg.eigh(a.T @ a)
        tied = squares >= (1 - TIED) * squares[-1]
        value, right = math.sqrt(squares[-1]), right[:, tied]
        left = a @ right / value
        untangle(left, np.full(right.shape[1], value), right, 1)
        return Found(self._unit * value, self._dense.pair(left[:, 0], right[:, 0]))

    @cached_property
    def _spectra(self) -> Exact | None:
        if not self._dense or self._dense.matrix.size * self._dense.matrix.shape[1] > MAX_SVD_WORK:
            return None
        values = self._unit * np.linalg.svdvals(self._dense.matrix)
        clear = values >= CLEAR * values[0]
        if (values[~clear] > ROUNDING * values[0]).any():
            return None
        return Exact(values[clear & (values > self._floor)], self._floor)


class _Tall(NamedTuple):
    matrix: Floats
    """Transposed, if it has more cols than rows."""
    rows: Array
    cols: Array

    def pair(self, left: Floats, right: Floats) -> Pair:
        u, v = (left, right) if len(self.rows) >= len(self.cols) else (right, left)
        return Pair(Weights(self.rows, u), Weights(self.cols, v))
