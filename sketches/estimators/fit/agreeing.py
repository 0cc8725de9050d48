"""The spectra that agree with a sketch.

A candidate is a weight w ≥ 0 on each point of a grid of squared singular values. All that the sketch knows is a set
of linear equations A w ≈ b with standard normal errors. The candidates whose misfit is within z² of the best form a
convex set, and an interval is the range of an answer over that set: a profile-likelihood interval.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sketches.arrays import Array, Floats
from sketches.estimators.fit import deconvolution
from sketches.estimators.fit.atoms import in_whole_counts
from sketches.estimators.fit.occupancy import Count
from sketches.estimators.fit.solver import solve
from sketches.spectrum import Spectrum

FINE, COARSE = 0.04, 0.3  # steps of the grid in log d, where the sketch resolves the spectrum and below
RESOLVED = 0.6  # of a sketch's eigenvalues, the share that is not just its own smallest
BUMP_WIDTHS = (0.6, 0.3, 0.15)  # half-widths in log d, of the triangles that the smooth fit is built from
LOWERING = 0.75  # the top of the fit comes down in steps of this factor: too far for a spike that is really there
SPIKE_COST, SMOOTHING_COST = 1.5, 0.5  # the misfit that may be paid for each
CERTAIN = 1e-4  # the relative error allowed on a count that is known

# A best fit that leaves misfit lies in a corner of w ≥ 0, as flat spectra do, where the likelihood ratio has more than
# one degree of freedom; or it has met noise that the model lacks. Each this much misfit adds z² to the slack.
MISFIT_PER_FREEDOM = 4.0
# A flat truth is the very end of the set, and any noise read as spread leaves it just outside. So the extremes are
# moved out by this much in log d, for each deviation, over √k. benchmarks/calibration.py measures both constants.
CORNER_MARGIN = 0.12


class Moment(NamedTuple):
    """An estimate of Σ d^power."""

    power: int
    value: float
    deviation: float


@dataclass(frozen=True)
class Evidence:
    """What a sketch says of the squared singular values d, in units of its own largest."""

    eigenvalues: Floats
    """Positive, largest first."""
    sizes: list[int]
    """Of the hashed sides."""
    blocks: int
    live: Count
    """No more values than this are non-zero."""
    low_rank: bool
    """The matrix has just as many non-zero values as the sketch."""
    moments: list[Moment]


class Fit:
    def __init__(self, evidence: Evidence) -> None:
        lam, sizes = evidence.eigenvalues, evidence.sizes
        count = Count(float(len(lam))) if evidence.low_rank else evidence.live
        lowest = lam[min(len(lam) - 1, int(RESOLVED * min(sizes)))] / 3
        knee = lowest / 10  # below this only the total of d is seen

        # An eigenvalue strays by the noise of its vectors' lengths, or by a collision with its neighbour.
        margin = np.exp(5 * np.sqrt(sum(2 / k for k in sizes))) * (1 + 1 / evidence.blocks)
        self._gaps = deconvolution.gaps(lam, sizes, margin)
        self.margin = CORNER_MARGIN / np.sqrt(min(sizes))
        tiniest = min(knee, 1e-4 * lam[-1] if evidence.low_rank else 1e-3 * lowest * len(lam) / count.value)
        self.grid = self._grid(margin, knee, tiniest)
        self._segments = np.searchsorted([-gap.low for gap in self._gaps], -self.grid, side="right")  # gaps above
        self._counts = np.diff([gap.above for gap in self._gaps], prepend=0).astype(float)

        model = deconvolution.equations(lam, sizes, evidence.blocks, lowest, max(evidence.live.value, *sizes))
        known: list[tuple[Array, float, float]] = [(self.grid**m.power, m.value, m.deviation) for m in evidence.moments]
        known += [(self.grid >= gap.high, gap.above, CERTAIN * gap.above) for gap in self._gaps]
        # The grid ends in 0, whose weight takes up what the count leaves over.
        counted = self.grid > 0 if evidence.low_rank else np.ones_like(self.grid)
        known.append((counted, count.value, max(count.spread, CERTAIN) * count.value))
        pilot = np.zeros(len(self.grid))
        for _ in range(2):  # the first fit tells the second how much noise collisions make
            a, b = model.whitened(self.grid, pilot)
            a = np.vstack([a, *(row / deviation for row, _, deviation in known)])
            self._b = np.append(b, [value / deviation for _, value, deviation in known])
            self._norms = np.maximum(np.linalg.norm(a, axis=0), 1e-100)
            self._a = np.ascontiguousarray((a / self._norms).T)
            self._best = pilot * self._norms
            self.misfit = solve(self._a, self._b, np.zeros(len(self.grid)), 0.0, self._best)
            pilot = self._best / self._norms

    def _grid(self, top: float, knee: float, tiniest: float) -> Floats:
        logs = [np.log(top)]
        while logs[-1] > np.log(tiniest):
            logs.append(logs[-1] - (FINE * deconvolution.coarseness(-logs[-1]) if logs[-1] > np.log(knee) else COARSE))
        grid = np.append(np.exp(logs), 0.0)
        for gap in self._gaps:
            grid = grid[(grid <= gap.low) | (grid >= gap.high)]
        return grid

    @cached_property
    def centre(self) -> Spectrum:
        """The plainest spectrum that fits about as well as the best: no spike that the data can do without, and smooth.

        The best fit is a few atoms, like a Gauss quadrature of the truth. It spends noise on a false top, and it is
        poor for counts.
        """
        best, misfit, ceiling = self._best, self.misfit, np.inf
        while best[:-1].any():
            lower = LOWERING * self.grid[np.flatnonzero(best)[0]]
            w = best * (self.grid < lower)
            trial = solve(self._a * (self.grid < lower)[:, None], self._b, np.zeros(len(w)), 0.0, w)
            if trial > self.misfit + SPIKE_COST or not w[:-1].any():
                break
            best, misfit, ceiling = w, trial, lower
        logs, segments = np.log(self.grid[:-1]), self._segments[:-1]
        distance = np.where(segments[:, None] == segments, abs(logs[:, None] - logs), np.inf)
        for width in BUMP_WIDTHS:
            bumps = np.eye(len(self.grid))
            bumps[:-1, :-1] = np.maximum(1 - distance / width, 0)
            bumps *= self._norms * (self.grid < ceiling)
            a = bumps @ self._a
            norms, w = np.maximum(np.linalg.norm(a, axis=1), 1e-100), np.zeros(len(a))
            if solve(a / norms[:, None], self._b, np.zeros(len(a)), 0.0, w) < misfit + SMOOTHING_COST:
                return self._spectrum(w / norms @ bumps, paired=False)
        return self._spectrum(best)

    @property
    def bulk(self) -> Array:
        """Which points of the grid lie below every gap."""
        return self._segments == len(self._gaps)

    def extremes(self, probes: Iterable[Floats], z: float) -> list[Spectrum]:
        """For each probe c, a function on the grid, the spectra with the least and the greatest c·w."""
        directions = [c / np.abs(c).max() for probe in probes if (c := probe / self._norms).any()]
        slack, spectra = z**2 * (1 + self.misfit / MISFIT_PER_FREEDOM), []
        for sign in (-1, 1):
            w = self._best.copy()
            for c in directions:
                solve(self._a, self._b, sign * c, self.misfit + slack, w)
                found = self._spectrum(w)
                spectra.append(Spectrum(found.values * np.exp(sign * z * self.margin), found.counts))
        return spectra

    def _spectrum(self, w: Floats, paired: bool = True) -> Spectrum:
        weights = (w / self._norms)[:-1]
        return Spectrum(*in_whole_counts(self.grid[:-1], weights, self._segments[:-1], self._counts, paired))
