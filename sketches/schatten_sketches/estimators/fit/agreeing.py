"""The spectra that agree with a sketch.

A candidate is a weight w ≥ 0 on each point of a grid of squared singular values. All that the sketch knows is a set
of linear equations A w ≈ b with standard normal errors. The candidates whose misfit is within z² of the best form a
convex set, and an interval is the range of an answer over that set: a profile-likelihood interval.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from schatten_sketches.arrays import Array, Floats
from schatten_sketches.estimators.fit import deconvolution
from schatten_sketches.estimators.fit.atoms import in_whole_counts
from schatten_sketches.estimators.fit.occupancy import Count
from schatten_sketches.estimators.fit.solver import solve
from schatten_sketches.estimators.quantiles import deviations
from schatten_sketches.questions.spectrum import Spectrum

FINE, COARSE = 0.04, 0.3  # steps of the grid in log d, where the sketch resolves the spectrum and below
RESOLVED = 0.6  # of a sketch's eigenvalues, the share that is not just its own smallest
KNEE = 0.1  # of the lowest point that is seen. Below this, only the total of d shows
FAR_BELOW_LAST, FAR_BELOW_MEAN = 1e-4, 1e-3  # the grid's end, at a low rank and otherwise
STRAYING = 5  # deviations by which an eigenvalue may have moved, in the search for gaps
CERTAIN = 1e-4  # the relative error allowed on a count that is known

# Collisions give the noise heavy tails, as of Student's t. A larger sketch averages over more of them.
MIN_FREEDOM, SIZE_PER_FREEDOM = 5, 25
# A best fit that leaves misfit lies in a corner of w ≥ 0, where the likelihood ratio has more than one degree of
# freedom; or it has met noise that the model lacks. Each this much misfit adds z² to the slack.
MISFIT_PER_FREEDOM = 6.0
# The extremes are moved out by this much in log d, for each deviation: one term over √k, and one over k.
CORNER_MARGIN, SMALL_MARGIN = 0.05, 0.5
# A flat bulk is the very end of the set, and any noise that is read as spread leaves it just outside. So it is tried by
# itself, with this many times the slack. benchmarks/calibration.py measures all these constants.
FLAT_SLACK = 5.0
SPIKES_PER_SIZE = 0.25  # the most values that count as spikes over a flat bulk
CALIBRATED_LEVEL = 0.95


class Moment(NamedTuple):
    """An estimate of Σ d^power. The fit takes its noise to be independent of the sketch's eigenvalues."""

    power: int
    value: float
    deviation: float


@dataclass(frozen=True)
class Evidence:
    """What a sketch says of the squared singular values d, in units of its own largest."""

    eigenvalues: Floats
    """Positive, largest first."""
    sizes: list[int]
    """The sizes of the hashed sides."""
    blocks: int
    live: Count
    """No more values than this are non-zero."""
    low_rank: bool
    """The matrix has just as many non-zero values as the sketch."""
    moments: list[Moment]

    @property
    def count(self) -> Count:
        return Count(float(len(self.eigenvalues))) if self.low_rank else self.live

    @property
    def lowest(self) -> float:
        """Return the least d at which the equations look."""
        return float(self.eigenvalues[min(len(self.eigenvalues) - 1, int(RESOLVED * min(self.sizes)))]) / 3


class System:
    """The equations A w ≈ b. The solver wants A's columns at length 1, and weights that are scaled to match."""

    def __init__(self, a: Floats, b: Floats) -> None:
        self.a, self.b = a, b
        self._norms = np.maximum(np.linalg.norm(a, axis=0), 1e-100)
        self._columns = np.ascontiguousarray((a / self._norms).T)

    def best(self, start: Floats, allowed: Array | None = None) -> tuple[Floats, float]:
        """Return the weights of least misfit, on the allowed points alone; and that misfit."""
        columns, w = self._columns, start * self._norms
        if allowed is not None:
            columns, w = columns * allowed[:, None], w * allowed
        misfit = solve(columns, self.b, np.zeros(len(w)), 0.0, w)
        return w / self._norms, misfit

    def furthest(self, start: Floats, probe: Floats, budget: float) -> Floats:
        """Return the weights with the greatest probe·w, within a budget of misfit that `start` keeps."""
        direction, w = probe / self._norms, start * self._norms
        solve(self._columns, self.b, direction / np.abs(direction).max(), budget, w)
        return w / self._norms


class Fit:
    def __init__(self, evidence: Evidence) -> None:
        self.evidence, lam, sizes = evidence, evidence.eigenvalues, evidence.sizes
        # An eigenvalue moves with the noise in its vectors' lengths, or through a collision with its neighbour.
        stray = np.exp(STRAYING * deconvolution.stretch(sizes)) * (1 + 1 / evidence.blocks)
        self._gaps = deconvolution.gaps(lam, sizes, stray)
        self._margin = CORNER_MARGIN / np.sqrt(min(sizes)) + SMALL_MARGIN / min(sizes)
        self.grid = self._grid(stray)
        """In descending order, ending in 0."""
        self.segments = np.searchsorted([-gap.low for gap in self._gaps], -self.grid, side="right")
        """The number of gaps above each point."""
        self.counts_above_gaps = [gap.above for gap in self._gaps]
        self._counts = np.diff(self.counts_above_gaps, prepend=0).astype(float)
        self.system, self.best, self.misfit = self._solved()

    def _grid(self, top: float) -> Floats:
        evidence = self.evidence
        lam, knee = evidence.eigenvalues, KNEE * evidence.lowest
        mean = evidence.lowest * len(lam) / evidence.count.value
        tiniest = min(knee, FAR_BELOW_LAST * lam[-1] if evidence.low_rank else FAR_BELOW_MEAN * mean)
        logs = [np.log(top)]
        while logs[-1] > np.log(tiniest):
            logs.append(logs[-1] - (FINE * deconvolution.coarseness(-logs[-1]) if logs[-1] > np.log(knee) else COARSE))
        grid = np.append(np.exp(logs), 0.0)
        for gap in self._gaps:
            grid = grid[(grid <= gap.low) | (grid >= gap.high)]
        return grid

    def _known(self) -> tuple[Floats, Floats]:
        """Return the equations of the moments, and of the counts above each gap and in all."""
        evidence, count = self.evidence, self.evidence.count
        known: list[tuple[Array, float, float]] = [(self.grid**m.power, m.value, m.deviation) for m in evidence.moments]
        known += [(self.grid >= gap.high, gap.above, CERTAIN * gap.above) for gap in self._gaps]
        counted = self.grid > 0 if evidence.low_rank else np.ones_like(self.grid)  # 0 takes up what is left over
        known.append((counted, count.value, max(count.spread, CERTAIN) * count.value))
        rows, values, noises = map(np.array, zip(*known, strict=True))
        return rows / noises[:, None], values / noises

    def _solved(self) -> tuple[System, Floats, float]:
        evidence, (known_a, known_b), empty = self.evidence, self._known(), np.zeros(len(self.grid))
        live = max(evidence.live.value, *evidence.sizes)
        model = deconvolution.equations(evidence.eigenvalues, evidence.sizes, evidence.blocks, evidence.lowest, live)

        def fitted(pilot: Floats, curvature_weight: float) -> tuple[System, Floats, float]:
            a, b = model.whitened(self.grid, pilot, curvature_weight)
            system = System(np.vstack([a, known_a]), np.r_[b, known_b])
            return system, *system.best(pilot)

        _, pilot, _ = fitted(empty, 1.0)  # a pilot fit, to estimate the noise of collisions and curvature
        _, _, misfit = fitted(pilot, 1.0)
        # The slack for misfit will multiply every variance. The curvature's is an upper bound already.
        return fitted(pilot, 1 / (1 + misfit / MISFIT_PER_FREEDOM))

    @property
    def bulk(self) -> Array:
        """Return a mask of the grid points that lie below every gap."""
        return self.segments == len(self._gaps)

    def _deviations(self, confidence: float) -> float:
        return deviations(confidence, MIN_FREEDOM + min(self.evidence.sizes) / SIZE_PER_FREEDOM)

    def _guard(self, confidence: float) -> float:
        """Return the weight of the margin and of the slack for misfit.

        They cover rare noise, which an interval at a lower confidence level is allowed to miss.
        """
        return min(self._deviations(confidence) / self._deviations(CALIBRATED_LEVEL), 1.0) ** 2

    def margin(self, confidence: float) -> float:
        """Return the margin by which the extremes are moved out, in log d."""
        return self._guard(confidence) * self._deviations(confidence) * self._margin

    def _slack(self, confidence: float) -> float:
        return self._deviations(confidence) ** 2 * (1 + self._guard(confidence) * self.misfit / MISFIT_PER_FREEDOM)

    def extremes(self, probes: Iterable[Floats], confidence: float) -> list[Spectrum]:
        """Return for each probe c, a function on the grid, the spectra with the least and the greatest c·w."""
        probes, spectra = [probe for probe in probes if probe.any()], []
        budget, margin = self.misfit + self._slack(confidence), self.margin(confidence)
        for sign in (-1, 1):
            w = self.best
            for probe in probes:
                w = self.system.furthest(w, sign * probe, budget)
                spectra.append(self.spectrum(w).times(np.exp(sign * margin)))
        return spectra

    def flat(self, confidence: float) -> list[Spectrum]:
        """Return the spectra that fit with one repeated value under their spikes.

        A spike may stand too low to make a gap, so each break between the best fit's top values is tried as well.
        """
        used = np.flatnonzero(self.bulk & (self.best > 0) & (self.grid > 0))
        few_above = np.cumsum(self.best)[used[:-1]] < SPIKES_PER_SIZE * min(self.evidence.sizes)
        lowest_spikes = self.grid[used[:-1][few_above & (np.diff(used) > 1)]]
        ceilings = lowest_spikes * np.exp(-deconvolution.stretch(self.evidence.sizes))  # a spike may move a little
        bulks = [self.bulk, *(self.grid < ceiling for ceiling in ceilings)]
        return [spectrum for bulk in bulks for spectrum in self._flat_within(bulk, confidence)]

    def _flat_within(self, bulk: Array, confidence: float) -> list[Spectrum]:
        """Return the spectra with one repeated value among these points of the grid, if such a one fits.

        The value has noise of its own. So beside the best of them comes the one that repeats it most often, which
        lies furthest outside the convex set.
        """
        energies = self.best * self.grid * bulk
        if not energies.any():
            return []
        near = np.argsort(np.abs(self.grid - energies @ self.grid / energies.sum()))[:4]
        is_near = np.isin(np.arange(len(self.grid)), near)
        allowed = ~bulk | (self.grid == 0) | is_near
        system, slack = System(self.system.a * allowed, self.system.b), self._slack(confidence)
        best, misfit = system.best(self.best * allowed)
        if misfit > self.misfit + FLAT_SLACK * slack or not best[near].any():
            return []
        longest = system.furthest(best, is_near.astype(float), misfit + slack)
        spectra = [_levelled(self.spectrum(w), self.grid[bulk].max()) for w in (best, longest)]
        return [spectrum.times(np.exp(sign * self.margin(confidence))) for spectrum in spectra for sign in (-1, 1)]

    def spectrum(self, w: Floats, paired: bool = True) -> Spectrum:
        return Spectrum(*in_whole_counts(self.grid[:-1], w[:-1], self.segments[:-1], self._counts, paired))


def _levelled(spectrum: Spectrum, ceiling: float) -> Spectrum:
    """Return the spectrum with its values up to the ceiling replaced by their mean."""
    inside = spectrum.values <= ceiling
    mean = np.average(spectrum.values[inside], weights=spectrum.counts[inside]) if inside.any() else 0
    return Spectrum(np.where(inside, mean, spectrum.values), spectrum.counts)
