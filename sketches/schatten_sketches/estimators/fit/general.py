"""The evidence in a general sketch."""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from schatten_sketches.arrays import EPS, Array, Floats, unit_near
from schatten_sketches.estimators.fit.agreeing import Moment
from schatten_sketches.estimators.fit.bilinear import Bilinear
from schatten_sketches.estimators.fit.candidates import Anchored
from schatten_sketches.estimators.fit.frobenius import Energy, energy_of
from schatten_sketches.estimators.fit.occupancy import Count, capped_length, live_count
from schatten_sketches.estimators.fit.vectors import Basis, weights_of
from schatten_sketches.estimators.interval import Interval
from schatten_sketches.estimators.spectra import Spectra
from schatten_sketches.estimators.vectors import Pair, untangle
from schatten_sketches.kinds.general import General
from schatten_sketches.questions import Query, Schatten
from schatten_sketches.state import State

GRAM_RESOLVES = 1e-6  # singular values above this share of σ₁ survive squaring, with three digits to spare
ANCHOR_COUNTERS = 1 << 14  # with fewer, the fit knows the Frobenius norm better than the companion does
ABOVE_ROUNDING = 1e4


class GeneralEstimator(Bilinear):
    def __init__(self, state: State, version: int) -> None:
        super().__init__(state, version)
        self.sides = state.spec.sides
        kind = General(state.spec)
        self._parts, self._block_keys = kind.parts(state.values), kind.block_keys

    def blocks(self) -> Array:
        return self._parts.blocks

    @cached_property
    def _raw_values(self) -> Floats:
        blocks = self._parts.blocks
        largest = max(blocks.max(), -blocks.min())
        if largest == 0:
            return np.zeros(1)
        scale = unit_near(largest)
        y = assembled(blocks, 1 / scale)
        filled = y != 0
        rows, cols = filled.any(axis=1), filled.any(axis=0)
        if not (rows.all() and cols.all()):
            y = y[np.ix_(rows, cols)]
        y = y if len(y) <= y.shape[1] else y.T
        scale /= math.sqrt(self.sides[0].blocks * self.sides[1].blocks)
        if self.hashed:  # the Gram matrix is three times faster, and enough unless the sketch may be of low rank
            squares = np.linalg.eigvalsh(y @ y.T)[::-1]
            resolved = squares > GRAM_RESOLVES**2 * squares[0]
            if resolved.all() or resolved.sum() > 0.9 * min(self.sizes):
                return scale * np.sqrt(squares[resolved])
        return scale * np.linalg.svdvals(y)

    @cached_property
    def tolerance(self) -> float:
        return max(float(self._raw_values[0]) * EPS * max(side.size for side in self.sides), self.state.floor)

    @cached_property
    def values(self) -> Floats:
        return self._raw_values[self._raw_values > self.tolerance]

    @cached_property
    def live(self) -> Count:
        parts, counts = self._parts, []
        for axis, (side, counters) in enumerate(zip(self.sides, (parts.live_rows, parts.live_cols), strict=True)):
            if side.whole:
                counts.append(Count(float(parts.blocks.any(axis=(0, 1, 3 - axis)).sum())))
            else:
                counts.append(live_count(counters, self.state.spec.lengths[axis]))
        least = min(counts, key=lambda count: count.upper(2))
        return least._replace(value=max(least.value, len(self.values)))

    @cached_property
    def _energy(self) -> tuple[Energy, float] | None:
        """Return the estimate of ‖A‖_F² and its unit.

        Return None if the entries' CountSketch is absent, small, or not clearly above the rounding floor.
        """
        counters = self._parts.entries
        largest = float(np.abs(counters).max()) if len(counters) >= ANCHOR_COUNTERS else 0.0
        if not largest:
            return None
        unit, hashed = unit_near(largest), [axis for axis, side in enumerate(self.sides) if not side.whole]
        energy = energy_of(self._parts.blocks, counters, hashed, unit)
        return (energy, unit) if unit * math.sqrt(energy.value) > ABOVE_ROUNDING * self.state.floor else None

    @property
    def _frobenius_interval(self) -> Callable[[float], Interval]:
        """Return the Frobenius norm's interval as a function of the confidence.

        A bound method would make a reference cycle between the estimator and its spectra.
        """
        assert self._energy
        energy, unit = self._energy
        return partial(energy.norm, unit)

    def _candidates(self) -> Spectra:
        spectra = super()._candidates()
        return Anchored(spectra, self._frobenius_interval) if self._energy and spectra.centre.top else spectra

    def _intervals(self, query: Query) -> tuple[str, list[Interval]]:
        """Answer a query. The Frobenius norm, which is polled most, is answered without computing eigenvalues."""
        if query.question == Schatten(2) and query.method is None and self._energy:
            return "frobenius", [self._frobenius_interval(query.confidence)]
        return super()._intervals(query)

    def vectors(self, k: int) -> list[Pair]:
        blocks = self._parts.blocks
        left, values, right = np.linalg.svd(assembled(blocks, 1 / np.abs(blocks).max()), full_matrices=False)
        untangle(left, values, right.T, k)
        count = len(self.values)
        bases = list(map(Basis.of, self.sides, (left[:, :count], right[:count].T), self.state.keys, self._block_keys))
        return [Pair(*sides) for sides in weights_of(bases, values[:count], k)]

    def companions(self) -> list[Moment]:
        """Return Σ d from the entries' CountSketch alone.

        The blocks' squared norms sum to the sketch's own eigenvalues, so the energy would count their noise twice.
        """
        return [squared_norm(self._parts.entries / self.values[0], power=1, least=1e-3)]

    def row_lengths(self, cap: float) -> float | None:
        sides = [counters / self.values[0] for counters in self._parts[2:] if len(counters)]
        return min(capped_length(counters, cap) for counters in sides)


def assembled(blocks: Array, factor: float) -> Floats:
    """Return the blocks as one matrix, times a factor."""
    return np.multiply(blocks.transpose(0, 2, 1, 3), factor, order="C").reshape(blocks.shape[0] * blocks.shape[2], -1)


def squared_norm(counters: Floats, power: int, least: float) -> Moment:
    """Estimate ‖A‖² from a CountSketch of the entries. It is unbiased, with variance at most 2‖A‖⁴ / width."""
    total = max(float(counters @ counters), least)
    return Moment(power, total, total * math.sqrt(2 / len(counters)))
