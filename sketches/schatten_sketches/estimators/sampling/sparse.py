"""Even Schatten norms of a sparse matrix, from a sample of its rows and its heavy entries.

The estimate is unbiased but for the noise in heavy entries. The interval adds to its sampling error what a sample
cannot show: walks too rare to be sampled, and entries too light to be found and too few to be sampled. If the
sample shows *lines* (rows or columns) far longer than the others, the assumption of sparsity is *strained*. All the
energy that the sample does not account for is then taken to be one singular value.
"""

import math
from collections.abc import Callable
from functools import cached_property
from statistics import NormalDist

import numpy as np
from scipy import sparse
from scipy.special import gammainc

from schatten_sketches.arrays import Array, unit_near
from schatten_sketches.errors import Unanswerable
from schatten_sketches.estimators.estimator import ALL_ROUNDING, Estimator
from schatten_sketches.estimators.interval import Interval
from schatten_sketches.estimators.sampling.recovery import RowSample, recover
from schatten_sketches.estimators.sampling.walks import Graph, closed_walks
from schatten_sketches.kinds.sparse import BITS, LEVELS, Sparse
from schatten_sketches.questions import Query, Schatten
from schatten_sketches.state import State

CLEARLY = 3.5  # deviations
LONG, MIN_LONG = 4, 12  # a line is long if it has so many times the usual row's entries, and more than so many
UNLIKELY = 0.01  # the chance that short columns would share so many sampled rows


class TooDense(Exception):
    """The walks through even the thinnest sample are too many to list."""


class SparseEstimator(Estimator):
    def __init__(self, state: State, version: int, strained: bool = False) -> None:
        """`strained` says that long lines are known to exist, whether or not they were sampled."""
        super().__init__(version)
        self.state, self._known_strained = state, strained
        self._tables = Sparse(state.spec).parts(state.values)[1][0]
        largest = float(np.abs(self._tables).max())
        self.unit = unit_near(largest) if largest > state.floor else 0.0
        """0 for a zero matrix."""

    @property
    def zero_below(self) -> float:
        return self.state.floor

    @cached_property
    def sample(self) -> RowSample:
        return recover(self.state, self.unit)

    @cached_property
    def energy(self) -> tuple[float, float]:
        """Return ‖A‖_F², and its relative deviation, with a fifth more for the tails of collisions."""
        total = float(np.square(self._tables / self.unit).sum()) / len(self._tables)
        return total, 1.2 * math.sqrt(2 / self._tables.size)

    @cached_property
    def _long(self) -> Array:
        """Return a mask of the sampled entries in a long row, or in a column that too many sampled rows share."""
        sample = self.sample
        uniform = sample.levels >= 0
        if not uniform.any():
            return uniform
        (_, rows, lengths), (_, cols) = np.unique(sample.rows, False, True, True), np.unique(sample.cols, False, True)
        most = longest_usual(float(np.median(lengths[np.unique(rows[uniform])])))
        sharing = np.bincount(cols, uniform)
        chances = gammainc(np.maximum(sharing - 1, 1e-9), most * sample.rate) * len(sharing)
        return (lengths[rows] > most) | (chances[cols] < UNLIKELY)

    @cached_property
    def _unexplained_energy(self) -> tuple[float, float]:
        """Return the energy that the sample's short lines do not account for, and its deviation."""
        sample, (total, spread) = self.sample, self.energy
        energies = np.where(self._long, 0, sample.values**2 / sample.chances)
        rows = np.unique(sample.rows, return_inverse=True)[1]
        shares, noises = np.bincount(rows, energies, 1), np.bincount(rows, energies * np.sqrt(1 - sample.chances), 1)
        return total - float(shares.sum()), math.hypot(float(np.linalg.norm(noises)), spread * total)

    @cached_property
    def strained(self) -> bool:
        unexplained, deviation = self._unexplained_energy
        return self.sample.rate < 1 and (
            self._known_strained or bool(self._long.any()) or unexplained > CLEARLY * deviation
        )

    def _intervals(self, query: Query) -> tuple[str, list[Interval]]:
        question = query.question
        assert isinstance(question, Schatten)
        try:
            return "sampling", [self.norm(int(question.p), query.confidence)]
        except TooDense:
            cause = f'the rows or columns have too many entries for kind "sparse" at p = {question.p:g}'
            raise Unanswerable(f'{cause}: use kind "general"') from None

    def norm(self, p: int, confidence: float, extended: Callable[[Graph], Graph] | None = None) -> Interval:
        """Estimate the norm. For an odd p, `extended` adds the rows from which walks start: see `row_order`."""
        if not self.unit:
            return Interval(0.0, 0.0, self.state.floor)
        z = -NormalDist().inv_cdf((1 - confidence) / 2)
        if p == 2 and self.sample.rate < 1:
            total, margin = self.energy[0], math.exp(z * self.energy[1])
            return Interval(total, total / margin, total * margin).root(2, self.unit)

        sample, visits = self.sample, (p + 1) // 2
        while True:
            everyone = np.ones(len(sample.rows), bool)
            graph = Graph(sample.rows, sample.cols, sample.values, sample.chances, everyone, everyone)
            walks = closed_walks(extended(graph) if extended else graph, visits)
            if walks:
                break
            sample = _thinned(sample)
        total, shares = walks
        lower, upper = _ends(total, shares, z)
        # One rare walk may make most of the variance. The sum without it still bounds the truth from below.
        lower = max(lower, _ends(total - shares[-1], shares[:-visits], z)[0]) if len(shares) > 10 * visits else lower
        if sample.rate < 1:
            upper = max(upper, _with_rare_walks(sample, max(total, 0), p, z)) + _hidden(sample, total, p, z)
        norm = _perturbed(Interval(total, lower, upper).root(p), sample, p, z)
        return (self._under_strain(norm, max(z, 2.0)) if self.strained else norm).root(1, self.unit)

    def _under_strain(self, norm: Interval, z: float) -> Interval:
        """Widen the interval by the triangle inequality, up to the Frobenius norm, which bounds every norm here."""
        (unexplained, deviation), (total, spread) = self._unexplained_energy, self.energy
        most = math.sqrt(total * math.exp(z * spread))
        upper = min(norm.upper + math.sqrt(max(unexplained, 0) + z * deviation), most)
        return Interval(min(norm.estimate, upper), min(norm.lower, upper), upper)

    def _advice(self, query: Query, method: str) -> str:
        if not self.unit:
            return ALL_ROUNDING
        if self.strained and self.sample.rate:
            return (
                'Some rows or columns are far longer than the others, which a sample cannot judge: use kind "general".'
            )
        return (
            f"Only {self.sample.rate:.2%} of the rows fit in the sample, which may also miss a small clique or a hub; "
            "a larger size narrows it."
        )


def longest_usual(typical: float) -> float:
    """Return the most entries that a row or column may have without counting as long."""
    return max(LONG * typical, MIN_LONG)


def _ends(total: float, shares: Array, z: float) -> tuple[float, float]:
    """Return the bounds on a total.

    Sums of rare, large terms are skewed: the interval is symmetric in √total, as for a Poisson count.
    """
    deviation, root = float(np.linalg.norm(shares)), math.sqrt(max(total, 0))
    step = z * deviation / (2 * math.sqrt(max(total, deviation, 1e-300)))
    return max(root - step, 0) ** 2, (root + step) ** 2


def _thinned(sample: RowSample) -> RowSample:
    """Return the sample at half its uniform rate, for when its walks are too many to list."""
    if sample.rate <= 0.5 ** (LEVELS - 1):
        raise TooDense
    rate = sample.rate / 2
    inside = sample.levels >= -math.log2(rate)
    with np.errstate(divide="ignore"):
        keep = inside | (sample.levels < 0) | (sample.levels >= -np.log2(sample.heavy_chances))
    chances, levels = np.maximum(sample.heavy_chances, rate), np.where(inside, sample.levels, -1)
    kept = (column[keep] for column in (*sample[:3], chances, sample.errors, levels))
    return RowSample(*kept, rate, sample.heavy_chances[keep], sample.residual)  # type: ignore[call-arg,arg-type]


def _poisson_upper(count: float, z: float) -> float:
    return (z / 2 + math.sqrt(count + 1)) ** 2


def _with_rare_walks(sample: RowSample, total: float, p: int, z: float) -> float:
    """Return an upper bound on the total that allows for walks too rare to be sampled.

    A walk through many distinct rows is sampled with chance rate^rows, so there may be some though none was seen.

    Either a few such walks were missed; or, if a row meets at most D others, AAᵀ ≼ (1 + D) diag AAᵀ bounds them all.
    """
    light = (sample.levels >= 0) & (sample.heavy_chances == 0)
    if not light.any():
        return total
    norms = np.sqrt(np.bincount(np.unique(sample.rows[light], return_inverse=True)[1], sample.values[light] ** 2))
    visits = (p + 1) // 2
    missed = _poisson_upper(0, z) * 2 * visits * norms.max() ** p / sample.rate**visits
    degree = _distinct_neighbours(sample, light, z) / len(norms)
    diagonal = float(np.sum(norms**p)) / sample.rate
    return min(total + missed, (1 + degree) ** (p / 2 - 1) * diagonal)


def _distinct_neighbours(sample: RowSample, light: Array, z: float) -> float:
    """Return a bound on the number of other rows that share a column with a sampled row, summed over those."""
    rows, cols = (np.unique(labels[light], return_inverse=True)[1] for labels in sample[:2])
    pattern = sparse.csr_array((np.ones(len(rows)), (rows, cols)))
    return 2 * _poisson_upper(((pattern @ pattern.T).nnz - pattern.shape[0]) / 2, z) / sample.rate


def _light_mass(sample: RowSample, p: int, z: float) -> float:
    """Return a bound on Σ|a|^p over the entries that are not heavy. For even p, it is a cumulant of the buckets."""
    if p % 2:
        return math.sqrt(_light_mass(sample, p - 1, z) * _light_mass(sample, p + 1, z))
    squares, width = np.square(sample.residual).ravel(), sample.residual.shape[1]
    moments, cumulants = [float(np.mean(squares**j)) for j in range(p // 2 + 1)], [0.0]
    for j in range(1, p // 2 + 1):
        cumulants.append(
            moments[j] - sum(math.comb(2 * j - 1, 2 * i - 1) * cumulants[i] * moments[j - i] for i in range(1, j))
        )
    noise = math.sqrt(math.factorial(p) * moments[1] ** p / len(squares))
    return width * min(max(cumulants[-1], 0) + z * noise, moments[-1] + z * noise)


def _hidden(sample: RowSample, total: float, p: int, z: float) -> float:
    """Return what the unsampled entries that the buckets allow would add, if arranged like the sampled ones."""
    if not sample.rate:  # nothing is known of how they lie
        return float(np.square(sample.residual).sum() / len(sample.residual)) ** (p / 2)
    weights = np.abs(sample.values) ** p / sample.chances
    gain = max(total / weights.sum(), 1.0) if weights.any() else 1.0
    return gain * max(_light_mass(sample, p, z) - float(weights[sample.heavy_chances < 1].sum()), 0)


def _perturbed(norm: Interval, sample: RowSample, p: int, z: float) -> Interval:
    """Widen by the triangle inequality, for the noise in heavy entries, the light ones beside them and fingerprints."""
    noisy = sample.errors > 0
    noise = max(z, 2.0) * float(np.sum(sample.errors[noisy] ** p / sample.chances[noisy])) ** (1 / p)
    beside = 0.0
    if noisy.any():
        each = float(np.abs(sample.residual).max())
        beside = min(noisy.sum() * each**p, _light_mass(sample, p, z)) ** (1 / p)
    shared = 8 * len(sample.rows) / max(sample.rate, 0.5**LEVELS) / 2**BITS / p + 1e-9
    return Interval(
        norm.estimate, max(norm.lower / (1 + shared) - noise, 0), norm.upper * (1 + shared) + noise + beside
    )
