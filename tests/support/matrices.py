"""Matrices whose singular values are known, for the tests and the benchmarks."""

from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from schatten import Sketch
from schatten_sketches.questions.spectrum import Spectrum
from schatten_sketches.spec import Spec
from schatten_sketches.state import State


def sketch_only(**spec):
    return Sketch._of(State.zero(Spec(**spec), limit=0))


class Known(NamedTuple):
    matrix: sp.coo_array
    sigma: np.ndarray

    def truth(self, question):
        return question.of(Spectrum.of(self.sigma))

    def norm(self, p):
        return np.linalg.norm(self.sigma, p)

    def sketch(self, **spec):
        """Return a sketch of the matrix that keeps no entries, so that exact answers cannot hide its errors."""
        sketch = sketch_only(**spec)
        sketch.update(self.matrix)
        return sketch


def known(matrix, sigma=None):
    matrix = sp.coo_array(matrix, dtype=float)
    sigma = np.linalg.svdvals(matrix.toarray()) if sigma is None else np.sort(np.abs(np.ravel(sigma)))[::-1]
    return Known(matrix, sigma[sigma > 1e-13 * sigma[0]])


def diagonal(sigma):
    """Return a diagonal matrix. Every singular vector is a lone entry: the worst case for hash collisions."""
    return known(sp.diags_array(np.asarray(sigma, float)), sigma)


def rotated(rows, cols, sigma):
    rng = np.random.default_rng(1)
    left, right = (np.linalg.qr(rng.normal(size=(n, len(sigma))))[0] for n in (rows, cols))
    return known(left * sigma @ right.T, sigma)


def product(left, right):
    return known(sp.kron(left.matrix, right.matrix), np.outer(left.sigma, right.sigma))


def copies(block, count):
    return product(diagonal(np.ones(count)), known(block))


def graph(rows, cols, edges, skew):
    """Return a random graph. Its degrees follow a power law for a skew above 1."""
    u = np.random.default_rng(2).random((2, edges)) ** skew
    return known(sp.coo_array((np.ones(edges), ((rows * u[0]).astype(int), (cols * u[1]).astype(int)))).tocsr())


def coin_flips(side, stable_rank):
    """Zeros and ones. The mean gives one large value with flat vectors, and the stable rank is about 1 / density."""
    return known(np.random.default_rng(3).random((side, side)) < 1 / stable_rank)


def planted(side, spikes, stable_rank):
    """Dense spikes, the largest of them 1, in as much Gaussian noise as gives about this stable rank."""
    signal = rotated(side, side, spikes).matrix.toarray()
    noise = np.random.default_rng(4).normal(size=(side, side)) / side
    return known(signal + noise * np.sqrt(stable_rank - np.sum(np.square(spikes))))


def word_pairs(words, pairs):
    """Symmetric counts of pairs of words with skewed frequencies, on a logarithmic scale."""
    first, second = (words * np.random.default_rng(5).random((2, pairs)) ** 1.5).astype(int)
    counts = sp.coo_array((np.ones(pairs), (first, second)), shape=(words, words))
    return known(np.log1p((counts + counts.T).toarray()))


def ratings(users, items, density):
    """One to five stars. Users differ in how many items they rate, and items in how often they are rated."""
    rng = np.random.default_rng(6)
    chances = density * np.outer(rng.uniform(0.2, 1.8, users), rng.uniform(0.2, 1.8, items))
    return known(rng.integers(1, 6, chances.shape) * (rng.random(chances.shape) < chances))


def equal_correlations(side, stable_rank):
    """Semidefinite: one flat vector with the value 1, and a flat bulk."""
    bulk = np.sqrt((stable_rank - 1) / (side - 1))
    return known(bulk * np.eye(side) + (1 - bulk) / side, np.r_[1, np.full(side - 1, bulk)])


def ring(length):
    shift = np.roll(np.eye(length), 1, axis=0)
    return shift + shift.T


def torus_laplacian(side):
    line = sp.csr_array(2 * np.eye(side) - ring(side))
    values = 2 - 2 * np.cos(2 * np.pi * np.arange(side) / side)
    return known(sp.kronsum(line, line), np.add.outer(values, values))


def stream(count, rng, vertices=10**6):
    """A skewed graph's updates, a tenth of them deletions."""
    rows, cols = (vertices * rng.random((2, count)) ** 4).astype(np.int64)
    return rows, cols, np.where(rng.random(count) < 0.1, -1.0, 1.0)


def holds(answer, truth):
    return answer.lower <= truth * (1 + 1e-9) and truth * (1 - 1e-9) <= answer.upper


LONE_ENTRIES = {
    "three lone entries": lambda k: diagonal([1, 1, 0.9]),
    "permutation, k/16 rows": lambda k: diagonal(np.ones(k // 16)),
    "permutation, k/2 rows": lambda k: diagonal(np.ones(k // 2)),
    "permutation, just over k rows": lambda k: diagonal(np.ones(k + k // 20)),
    "permutation, 30k rows": lambda k: diagonal(np.ones(30 * k)),
    "ramp": lambda k: diagonal(np.linspace(0.1, 1, 3 * k)),
    "spike over a bulk": lambda k: diagonal(np.r_[40, np.ones(8 * k)]),
    "hidden spike": lambda k: diagonal(np.r_[3, np.ones(20 * k)]),
    "two levels": lambda k: diagonal(np.r_[np.full(k // 32, 8), np.ones(2 * k)]),
    "nine decades": lambda k: diagonal(np.r_[1e9, 1e6, 1e3, np.ones(2 * k)]),
    "power law": lambda k: diagonal(np.arange(1, 20 * k) ** -0.6),
}
"""Each singular vector is one coordinate, so hashing keeps its length, and all the noise is from collisions."""

DENSE_AND_GRAPHS = {
    "dense, rank k/8": lambda k: rotated(k + 50, k + 80, np.linspace(1, 3, k // 8)),
    "dense, flat, just over k": lambda k: rotated(k + k // 3, k + k // 20, np.ones(k + k // 20)),
    "tall": lambda k: rotated(3 * k, k // 4, np.arange(1, k // 4 + 1) ** -0.5),
    "wide random graph": lambda k: graph(k + k // 2, 3 * k, 12 * k, 1),
    "skewed graph": lambda k: graph(2 * k, 2 * k, 30 * k, 3),
    "pentagons": lambda k: copies(ring(5), 2 * k),
    "torus Laplacian": lambda k: torus_laplacian(int(4 * k**0.5)),
}

SPREAD_OUT_SPIKES = {
    "0/1, stable rank 3": lambda k: coin_flips(k + k // 2, 3),
    "0/1, stable rank √k": lambda k: coin_flips(2 * k, k**0.5),
    "planted, stable rank k/10": lambda k: planted(k + k // 2, [1, 0.8, 0.6], k / 10),
    "planted, stable rank 0.3k": lambda k: planted(2 * k, [1], 0.3 * k),
    "word pairs": lambda k: word_pairs(2 * k, k * k // 8),
    "ratings": lambda k: ratings(4 * k, k + k // 4, 0.06),
    "equal correlations": lambda k: equal_correlations(k + k // 4, 8),
}
"""The top vectors are spread over a large bulk, as in any non-negative data, so hashing changes their lengths most."""

FAMILIES = LONE_ENTRIES | DENSE_AND_GRAPHS | SPREAD_OUT_SPIKES

WITH_A_GAP = {
    "lone entries, a gap of 1.5": lambda k: diagonal(
        np.r_[np.linspace(2.25, 1.5, 30), (np.arange(31, 5 * k) / 31) ** -0.4]
    ),
    "dense, a gap of 2": lambda k: rotated(
        k + k // 2, k + k // 2, np.r_[np.linspace(4, 2, k // 16), np.linspace(1, 0.05, k)]
    ),
}
"""A gap that is too narrow to show as one among the sketch's own values."""


def with_stars(case, strengths):
    """Add rows that each have one heavy entry and a few lighter ones. A strength is a multiple of the largest value."""
    dense = case.matrix.toarray()
    for row, strength in enumerate(strengths):
        dense[-1 - row, -5 - 5 * row :][:5] += strength * case.sigma[0] * np.array([0.9, 0.3, 0.2, 0.2, 0.1])
    return known(dense)


WITH_HEAVY_KEYS = {
    "stars just over noise": lambda: with_stars(planted(700, [0.01], 100), [3, 2.2, 1.7]),
    "stars far over noise": lambda: with_stars(planted(700, [0.01], 100), [20, 10, 5]),
    "stars in a graph": lambda: with_stars(graph(900, 900, 9000, 1), [2.5, 1.8, 1.4]),
    "a skewed graph": lambda: graph(900, 900, 20_000, 3),
    "a very skewed graph": lambda: graph(900, 600, 8000, 6),
}


LARGE = {
    "Grid Laplacian": lambda k: torus_laplacian(k // 2),
    "Random graphs": lambda k: product(graph(k, k, 4 * k, 1), diagonal(np.ones(k // 8))),
    "Skewed graph": lambda k: product(graph(k // 3, k // 3, k, 3), graph(k // 3, k // 3, 2 * k, 2)),
    "Ratings, tall": lambda k: product(graph(3 * k, k // 4, 20 * k, 2), diagonal(0.9 ** np.arange(30))),
    "Power law, lone entries": lambda k: diagonal(np.arange(1, k * k // 2) ** -0.6),
    "Permutation": lambda k: diagonal(np.ones(k * k // 2)),
    "Each row 3 times": lambda k: copies(np.ones((3, 3)), k * k // 16),
    "Each row 12 times": lambda k: copies(np.ones((12, 12)), 4 * k),
}
"""Matrices whose many small values a sketch of size k cannot resolve."""


@cache
def family(name, size):
    """A hard case for a sketch of this size."""
    return FAMILIES[name](size)


def assert_unbiased_and_covered(answers, truth, p, within):
    """Assert that the p-th powers are unbiased, and that at least 85% of the intervals cover the truth.

    Of 40 seeds at 95%, more than six miss once in 300 runs.
    """
    ratios = [(float(answer) / truth) ** p for answer in answers]
    assert abs(np.mean(ratios) - 1) < 3.5 * np.std(ratios) / len(ratios) ** 0.5 + 1e-3 < within
    assert sum(holds(answer, truth) for answer in answers) >= 0.85 * len(answers)


PAIR = known(np.array([[2.0, 1], [1, 2]]))


SPARSE = {
    "uneven pairs": product(diagonal(1 + np.arange(5000) % 3), PAIR),
    "fractional pairs": product(diagonal(np.linspace(0.1, 0.2, 5000)), PAIR),
    "triangles": copies(ring(3), 2000),
}


def sketched(columns, **spec):
    sketch = sketch_only(**spec)
    sketch.update(*columns)
    return sketch
