"""The *centre*: the spectrum, among those that agree with a sketch, from which the point estimates come.

The best fit is a few atoms, like a Gauss quadrature of the true spectrum. It overfits noise with a false top value. And
in the range that the sketch cannot resolve, it lands at one extreme or the other by chance. So two further equations
act as a prior for where large matrices usually lie, and the centre is the smoothest spectrum that then fits, with no
needless spike.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from schatten_sketches.arrays import Floats
from schatten_sketches.estimators.fit.agreeing import Fit, System
from schatten_sketches.estimators.fit.smooth import smoothest
from schatten_sketches.questions.spectrum import Spectrum

BUMP_WIDTHS = (0.6, 0.3, 0.15)  # half-widths in log d, of the triangles that the smooth fit is built from
LOWERING = 0.75  # the top of the fit comes down in steps of this factor: too far for a spike that is really there
SPIKE_COST, SMOOTHING_COST = 1.5, 0.1  # the misfit that may be paid for each

# benchmarks/unresolved.py measures what these give.
RANGE_SLACK = 4.0  # of misfit, for the range of the bulk's sum
REPEATED, ORTHOGONAL = 0.55, 0.9  # the top of that range, over the rows' sum, for rows of each sort
REPEATED_PLACE, ORTHOGONAL_PLACE = 0.1, 0.75  # in the range, on a logarithmic scale, where the sum then usually lies
ROWS_MARGIN = 1.2  # the rows' sum bounds the bulk's, but is measured low by up to this factor
FULL = 0.95  # of the non-zero rows: the usual rank, unless they repeat
FULL_FROM = 0.82  # on the scale from repeated to orthogonal rows: from here on, the rank is taken to be that
NOISE, RANGE_NOISE, COUNT_NOISE = 0.03, 0.05, 0.05  # of the two equations. The second is a share of the range

RowLengths = Callable[[float], float | None]
"""Σ min(‖row‖, cap), if the sketch knows it."""


class Centre:
    def __init__(self, fit: Fit, row_lengths: RowLengths) -> None:
        self._fit, self._system = fit, fit.system if fit.evidence.low_rank else _with_prior(fit, row_lengths)
        self._best, self._misfit, self._allowed = _without_false_spikes(fit, self._system)
        self.for_sums = self._of_bumps()

    def _of_bumps(self) -> Spectrum:
        """Return the fit smoothed with the widest triangular bumps that add almost no misfit.

        It is smoothed no further, since a norm depends on any sharp edge at the top.
        """
        fit, system = self._fit, self._system
        logs, segments = np.log(fit.grid[:-1]), fit.segments[:-1]
        distances = np.where(segments[:, None] == segments, abs(logs[:, None] - logs), np.inf)
        for width in BUMP_WIDTHS:
            bumps = np.eye(len(fit.grid))
            bumps[:-1, :-1] = np.maximum(1 - distances / width, 0)
            bumps *= self._allowed
            heights, misfit = System(system.a @ bumps.T, system.b).best(np.zeros(len(bumps)))
            if misfit < self._misfit + SMOOTHING_COST:
                return fit.spectrum(heights @ bumps, paired=False)
        return fit.spectrum(self._best)

    @cached_property
    def for_counts(self) -> Spectrum:
        """Return the centre for single values and for counts of them, which would jump at every bump."""
        return smoothest(self._fit, self._system, self.for_sums, self._misfit)


def _without_false_spikes(fit: Fit, system: System) -> tuple[Floats, float, Floats]:
    """Return the weights, their misfit, and the points of the grid that are left."""
    best, least = system.best(fit.best)
    found = best, least, np.ones(len(best), bool)
    while found[0][:-1].any():
        allowed = fit.grid < LOWERING * fit.grid[np.flatnonzero(found[0])[0]]
        w, misfit = system.best(found[0], allowed)
        if misfit > least + SPIKE_COST or not w[:-1].any():
            break
        found = w, misfit, allowed
    return found


def _with_prior(fit: Fit, row_lengths: RowLengths) -> System:
    """Return the fit's equations plus two for the prior: one on the bulk's sum, and one on the count of values.

    The bulk's sum is Σ min(√d, cap), where the cap is what the sketch resolves.

    The same sum over the rows' lengths is close to it if the rows are nearly orthogonal. If that is more than the
    sketch allows, the rows repeat, and the truth is near the spectrum with the fewest values.
    """
    cap = math.sqrt(fit.evidence.lowest)
    lengths = np.minimum(np.sqrt(fit.grid), cap)
    fewest, most = (fit.system.furthest(fit.best, sign * lengths, fit.misfit + RANGE_SLACK) for sign in (-1, 1))
    low, high = float(fewest @ lengths), float(most @ lengths)
    of_rows = row_lengths(cap) or high
    orthogonal = float(np.clip((high / of_rows - REPEATED) / (ORTHOGONAL - REPEATED), 0, 1))

    top = max(min(high, ROWS_MARGIN * of_rows), low)
    total = _between(low, top, REPEATED_PLACE + (ORTHOGONAL_PLACE - REPEATED_PLACE) * orthogonal)
    least_count = max(float(fewest[:-1].sum()), 1.0)
    full_count = max(FULL * fit.evidence.live.value, least_count)
    count = _between(least_count, full_count, min(orthogonal / FULL_FROM, 1) ** 2)
    deviations = np.array([total * (NOISE + RANGE_NOISE * math.log(high / low)), count * COUNT_NOISE])
    a, b = np.array([lengths, fit.grid > 0]) / deviations[:, None], np.array([total, count]) / deviations
    return System(np.vstack([fit.system.a, a]), np.r_[fit.system.b, b])


def _between(low: float, high: float, place: float) -> float:
    """Return the point at a place between two ends on a logarithmic scale, from 0 to 1."""
    return low * (high / low) ** place
