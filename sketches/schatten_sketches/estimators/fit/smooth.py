"""The smoothest spectrum that agrees with a sketch. Single values, their sums and counts are estimated from it.

The sketch measures only smooth sums over the spectrum, so a fit of free weights has cliffs where it pleases. Here the
unknown is log d as a function of its place, and its curvature is penalised, as in a smoothing spline. The place of the
j-th of n values is log(j / (n + 1 − j)), so a power law at either end costs nothing. A *break* lets the curve jump. One
is made at each gap that the sketch shows, and wherever else it lowers the cost by more than chance would.
"""

from typing import NamedTuple

import numpy as np

from schatten_sketches.arrays import Array, Floats
from schatten_sketches.estimators.fit.agreeing import Fit, System
from schatten_sketches.questions import MAX_SINGULAR_VALUES
from schatten_sketches.questions.spectrum import Spectrum

# benchmarks/spectra.py measures what these give.
STIFFNESS = 3.0  # misfit for ∫ (curvature of log d)², along the places
BREAK_COST = 5.0  # the misfit that a break must save
MAX_BREAKS, TRIED = 4, 3  # besides the gaps; and cliffs of the rough fit that are tried for each

# A run of values has one unknown. Its length is a share of the values before or after it, whichever are fewer.
FINE, COARSE, FINE_UP_TO = 0.05, 0.25, 1000
MAX_BEND = 20.0  # the logarithm of the factor by which the last value may move
MAX_STEPS, CONVERGED = 30, 0.02  # of Levenberg and Marquardt's method; the second is a fall in the cost


class _Curve(NamedTuple):
    cost: float
    logs: Floats
    """Of the value of each run."""
    breaks: frozenset[int]
    """The runs before which it may jump."""


def smoothest(fit: Fit, system: System, rough: Spectrum, least_misfit: float) -> Spectrum:
    """Return a smooth spectrum with as many values as `rough`, which fits the system as well as any does."""
    count = int(rough.counts.sum())
    if count < 4:
        return rough
    gaps = [above for above in fit.counts_above_gaps if above < count]
    spline = _Spline(fit.grid, system, np.union1d(_edges(count), gaps))
    start = spline.logs_of(rough)
    best = spline.fitted(start, frozenset(np.searchsorted(spline.edges, gaps).tolist()))
    resolvable = int(np.searchsorted(spline.edges, min(fit.evidence.sizes)))
    for _ in range(MAX_BREAKS):
        if best.cost - least_misfit < BREAK_COST:
            break
        broken = _with_a_break(spline, best, start, resolvable)
        if best.cost - broken.cost < BREAK_COST:
            break
        best = broken
    return spline.spectrum(best)


def matched(smooth: Spectrum, rough: Spectrum) -> Spectrum:
    """Give a smooth spectrum the top and the sum of the rough one, so that its values add up to the norms.

    A sketch knows its last values least, so they take up most of the difference.
    """
    if smooth.counts.sum() < 2:
        return rough
    values, counts = np.append(rough.top, smooth.values), np.r_[1, smooth.counts[0] - 1, smooth.counts[1:]]
    doubts = np.square((np.cumsum(counts) - 1) / (counts.sum() - 1))

    def bent(bend: float) -> Floats:
        return np.minimum.accumulate(values * np.exp(bend * doubts))

    total, low, high = rough.values @ rough.counts, -MAX_BEND, MAX_BEND
    if not bent(low) @ counts < total < bent(high) @ counts:
        return rough
    while high - low > 1e-13:
        middle = (low + high) / 2
        low, high = (middle, high) if bent(middle) @ counts < total else (low, middle)
    return Spectrum.of(bent(low), counts)


def _edges(count: int) -> list[int]:
    """Return the count of the values before each run. The runs are shortest at both ends."""
    edges = [0]
    while (before := edges[-1]) < count:
        edges.append(before + max(int(min(before, count - before) * (FINE if before < FINE_UP_TO else COARSE)), 1))
    return edges


def _with_a_break(spline: "_Spline", curve: _Curve, rough: Floats, resolvable: int) -> _Curve:
    """Try the cliffs that smoothing has flattened most, and move the best of them for as long as that helps."""
    tried: list[int] = []
    for run in (np.argsort(np.diff(rough[:resolvable]) - np.diff(curve.logs[:resolvable])) + 1).tolist():
        if len(tried) < TRIED and run not in curve.breaks and all(abs(run - other) > 1 for other in tried):
            tried.append(run)
    if not tried:
        return curve
    trials = {run: spline.fitted(rough, curve.breaks | {run}) for run in tried}
    run = min(trials, key=lambda run: trials[run].cost)
    best = trials[run]
    for step in (1, -1):
        while 0 < run + step < len(rough) and run + step not in curve.breaks:
            logs, crossing = best.logs.copy(), min(run, run + step)
            logs[crossing] = logs[crossing - step]
            moved = spline.fitted(logs, curve.breaks | {run + step})
            if moved.cost >= best.cost:
                break
            best, run = moved, run + step
    return best


class _Spline:
    def __init__(self, grid: Floats, system: System, edges: Array) -> None:
        self.edges, self._counts = edges, np.diff(edges)
        self._places = self._place((edges[1:] + edges[:-1] + 1) / 2)
        slopes = np.diff(np.eye(len(self._places)), axis=0) / np.diff(self._places)[:, None]
        self._bends = np.diff(slopes, axis=0) * np.sqrt(2 * STIFFNESS / (self._places[2:] - self._places[:-2]))[:, None]
        # The weight at zero takes up the rows that are left over, so it is projected out.
        zero = system.a[:, -1] / (np.linalg.norm(system.a[:, -1]) or 1)
        self._a, self._b = (one - np.multiply.outer(zero, zero @ one) for one in (system.a[:, ::-1], system.b))
        self._grid = grid[::-1]
        self._slopes = np.diff(self._a, axis=1) / np.diff(self._grid)

    def _place(self, j: Floats) -> Floats:
        return np.log(j / (self.edges[-1] + 1 - j))

    def logs_of(self, spectrum: Spectrum) -> Floats:
        """Return the logarithm of a spectrum's mean over each run."""
        tails = np.append(np.cumsum((spectrum.values * spectrum.counts)[::-1])[::-1], 0)
        sums = -np.diff(np.interp(self.edges, np.append(0, np.cumsum(spectrum.counts)), tails))
        return np.log(np.maximum(sums / self._counts, spectrum.values[-1]))

    def _residual(self, logs: Floats) -> tuple[Floats, Floats]:
        """Return the errors of the equations, and their Jacobian. A value stands for its two neighbours on the grid."""
        values = np.exp(logs)
        below = np.clip(np.searchsorted(self._grid, values) - 1, 0, len(self._grid) - 2)
        slopes = self._slopes[:, below]
        columns = self._a[:, below] + slopes * (values - self._grid[below])
        return columns @ self._counts - self._b, slopes * (values * self._counts)

    def _pieces(self, breaks: frozenset[int]) -> Array:
        """Return, for each run, the count of the breaks before it."""
        return np.searchsorted(sorted(breaks), np.arange(len(self._places)), side="right")

    def fitted(self, logs: Floats, breaks: frozenset[int]) -> _Curve:
        """Return the curve of least cost with these breaks, near the one that is given."""
        pieces = self._pieces(breaks)
        bends = self._bends[pieces[2:] == pieces[:-2]]
        penalty, damping = bends.T @ bends, 0.01 * np.diag(np.gradient(self._places))
        residual, jacobian = self._residual(logs)
        cost = residual @ residual + np.square(bends @ logs).sum()
        for _ in range(MAX_STEPS):
            step = np.linalg.solve(jacobian.T @ jacobian + penalty + damping, jacobian.T @ residual + penalty @ logs)
            trial = np.clip(logs - step, logs - 5, np.log(self._grid[-1]))
            found = self._residual(trial)
            saved = cost - found[0] @ found[0] - np.square(bends @ trial).sum()
            damping *= 1 / 4 if saved > 0 else 8
            if saved > 0:
                logs, (residual, jacobian), cost = trial, found, cost - saved
                if saved < CONVERGED:
                    break
        return _Curve(float(cost), logs, breaks)

    def spectrum(self, curve: _Curve) -> Spectrum:
        """Return the curve's values: one by one as far as they can be asked for, and then in its runs."""
        edges = np.union1d(np.arange(min(self.edges[-1], MAX_SINGULAR_VALUES)), self.edges)
        places, pieces = self._place((edges[1:] + edges[:-1] + 1) / 2), self._pieces(curve.breaks)
        of_value, logs = pieces[np.searchsorted(self.edges, edges[1:]) - 1], np.empty(len(places))
        for piece in range(pieces[-1] + 1):
            own, runs = of_value == piece, pieces == piece
            logs[own] = np.interp(places[own], self._places[runs], curve.logs[runs])
        return Spectrum.of(np.exp(logs), np.diff(edges).astype(float))
