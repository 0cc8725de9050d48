"""Sparse recovery: finds which of the candidate keys make up a hashed vector.

Hashing takes a vector u to y = S u. A key has one signed bucket in each block, so y gives one *reading* of its weight
for each block, disturbed by whatever shares that bucket. Belief propagation removes the keys from each other's
readings. A key's message to a bucket never depends on that bucket, so many keys cannot jointly overfit the noise, as
they do in a greedy search. The keys with a high posterior are fitted by least squares, and must then pass a test that
assumes nothing about the noise.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import gammaincc

from schatten_sketches.arrays import Array, Floats, Words
from schatten_sketches.compiled import compiled, inlined
from schatten_sketches.kinds import kernel
from schatten_sketches.spec import Side
from schatten_sketches.state.key_sample import Keys

MIN_BELIEF = 0.99  # the least posterior probability for a key to be reported
FALSE_SHARE = 0.01  # the false discovery rate of the test
FIRST_COUNT = 30  # the initial prior for the number of keys with a weight
ROUNDS, DAMPING, SETTLED = 60, 0.3, 1e-4  # the last is the squared change of the weights in a round, as a share
MIN_EXPLAINED = 0.01  # of ‖y‖²: if no more is explained after a quarter of the rounds, there is nothing to find
LOUD = 6.0  # nats. One reading counts for no more, since it may be the trace of a key that was not sampled
SILENT, CLEARLY = 0.6, 4.0  # a bucket lacks this share of a key's weight, and by this many deviations
NORMAL_MEDIAN = 0.6745  # of a standard normal's magnitude
BAND = 3.0  # keys whose places by rank are within this factor share a prior
MIN_NOISE = 1e-3  # as a share of ‖y‖². With less, unrelated keys would be fitted to one that was not sampled


class Chosen(NamedTuple):
    places: Array
    """The positions of the chosen keys among the candidates."""
    weights: Floats
    proven: Array
    """Which of them have evidence. The others may stand in for keys that the sample missed."""


class Pursuit:
    """Recovers vectors over one side's sampled keys. They are sorted by rank, so the likely heavy ones come first."""

    def __init__(self, keys: Keys, side: Side, block_keys: Words) -> None:
        self.indices, self._side = keys.indices[np.argsort(keys.ranks, kind="stable")], side
        self._places, self._signs = kernel.places_and_signs(self.indices, block_keys, side)
        self._bands = (np.log1p(np.arange(len(keys)) / 8) / math.log(BAND)).astype(np.int64)
        self._prior = 1 / (np.bincount(self._bands) * (self._bands.max(initial=0) + 1))[self._bands]

    def columns(self, chosen: Array) -> sparse.csc_array:
        """Return the chosen columns of S."""
        blocks = self._side.blocks
        parts = self._signs[chosen].ravel() / math.sqrt(blocks), self._places[chosen].ravel()
        return sparse.csc_array((*parts, blocks * np.arange(len(chosen) + 1)), (self._side.size, len(chosen)))

    def find(self, y: Floats) -> Chosen:
        """Return the keys that explain `y`, with their weights.

        A key with a *silent* bucket, which lacks its weight, merely shares its other buckets with a key that was not
        sampled. Such keys are dropped, the worst first.
        """
        beliefs = self._beliefs(y) if len(self.indices) else np.empty(0)
        chosen = np.flatnonzero(beliefs > 0.5)
        chosen = chosen[np.argsort(-beliefs[chosen], kind="stable")[: self._side.size // 2]]
        while True:
            s = self.columns(chosen)
            inverse = np.linalg.inv((s.T @ s).toarray() + 1e-9 * np.eye(len(chosen)))  # twins share all their buckets
            weights = inverse @ (s.T @ y)
            residual = (y - s @ weights) * math.sqrt(self._side.blocks * len(y) / (len(y) - len(chosen)))
            misses = np.sign(weights)[:, None] * self._signs[chosen] * residual[self._places[chosen]]
            shortfalls = -misses.min(axis=1, initial=0) / np.abs(weights)
            noise = np.median(np.abs(residual)) / NORMAL_MEDIAN
            silent = (shortfalls > SILENT) & (shortfalls * np.abs(weights) > CLEARLY * noise)
            if not silent.any():
                break
            chosen = chosen[~(silent & (shortfalls >= np.median(shortfalls[silent])))]
        readings = (np.abs(weights) / inverse.diagonal())[:, None] + misses
        return Chosen(chosen, weights, self._significant(chosen, readings, residual) & (beliefs[chosen] > MIN_BELIEF))

    def _beliefs(self, y: Floats) -> Floats:
        """Return the posterior probability that each key has a non-zero weight.

        Such a weight is normal with variance `spread`. The priors are learnt too.
        """
        totals, sizes = y * math.sqrt(self._side.blocks), np.bincount(self._bands)
        level = float(np.mean(totals**2))
        noise, spread = level / 2, float(y @ y) / 2 / FIRST_COUNT
        priors = np.minimum(FIRST_COUNT / len(sizes) / sizes, 0.5)
        means, variances = np.zeros(self._places.shape), np.zeros(self._places.shape)
        variances += (priors * spread)[self._bands, None]
        beliefs, weights, squares = np.zeros((3, len(self.indices)))
        for done in range(ROUNDS):
            before, odds = weights.copy(), np.log(priors / (1 - priors))[self._bands]
            buckets, messages, posterior = (self._places, self._signs), (means, variances), (beliefs, weights, squares)
            noise = _round(totals, buckets, odds, spread, noise, messages, posterior)
            noise, spread = max(noise, MIN_NOISE * level), squares.sum() / max(beliefs.sum(), 1e-300)
            priors = np.clip(np.bincount(self._bands, beliefs) / sizes, 0.1 / len(sizes) / sizes, 0.9)
            explained, change = np.square(weights).sum(), np.square(weights - before).sum()
            if change < SETTLED * explained or (4 * done > ROUNDS and explained < MIN_EXPLAINED * (y @ y)):
                break
        return beliefs

    def _significant(self, chosen: Array, readings: Floats, residual: Floats) -> Array:
        """Return a mask of the chosen keys whose readings are significant.

        Under the null hypothesis, a key's readings are like those of any bucket. Their p-values are combined by
        Fisher's method, or by the weakest reading if that is sharper. The Benjamini–Hochberg procedure then bounds the
        false discovery rate.
        """
        blocks, size, others = self._side.blocks, self._side.size, np.sort(np.abs(residual))
        louder = (size - np.searchsorted(others, np.abs(readings)) + 1) / (2 * size + 2)
        each = np.where(readings > 0, louder, 1 - louder)
        chances = 4 * np.minimum(gammaincc(blocks, -np.log(each).sum(axis=1)), each.max(axis=1) ** blocks)
        levels = chances / self._prior[chosen] / FALSE_SHARE
        passing = np.flatnonzero(np.sort(levels) <= np.arange(1, len(levels) + 1))
        return levels <= (passing[-1] + 1 if len(passing) else -1)


@inlined
def _posterior(precision: float, pull: float, odds: float, spread: float) -> tuple[float, float, float]:
    """Return the posterior of a weight that is zero or normal, from its readings' total precision and weighted sum.

    Return the chance that it is not zero, its mean and its mean square.
    """
    variance = 1 / (precision + 1 / spread)
    exponent = odds + pull * pull * variance / 2
    if exponent < -25:
        return 0.0, 0.0, 0.0
    belief = 1 / (1 + math.exp(-exponent) * math.sqrt(spread / variance))
    return belief, belief * pull * variance, belief * (variance + (pull * variance) ** 2)


@compiled(error_model="numpy")
def _round(
    totals: Floats,
    buckets: tuple[Array, Floats],
    odds: Floats,
    spread: float,
    noise: float,
    messages: tuple[Floats, Floats],
    posterior: tuple[Floats, Floats, Floats],
) -> float:
    """Update each key's message, a mean and a variance, to each of its buckets. Return the new noise variance.

    It also writes each key's `posterior`. A bucket's `left` is its total less all the means, and its `left_var` is the
    variance of that. A key's `pull` is the sum of its readings, each times its precision.
    """
    (places, signs), (means, variances), (beliefs, weights, squares) = buckets, messages, posterior
    count, blocks = places.shape
    left, left_var = totals.copy(), np.full(len(totals), noise)
    for i in range(count):
        for b in range(blocks):
            left[places[i, b]] -= signs[i, b] * means[i, b]
            left_var[places[i, b]] += variances[i, b]
    precisions, pulls, excess = np.empty((3, blocks))
    for i in range(count):
        precision = pull = 0.0
        loudest = second = 0.0  # the two greatest excesses over LOUD
        for b in range(blocks):
            place = places[i, b]
            left[place] += signs[i, b] * means[i, b]
            left_var[place] = max(left_var[place] - variances[i, b], noise)
            precisions[b] = 1 / left_var[place]
            pulls[b] = signs[i, b] * left[place] * precisions[b]
            precision, pull = precision + precisions[b], pull + pulls[b]
            excess[b] = max(pulls[b] * pulls[b] * left_var[place] / 2 - LOUD, 0.0)
            loudest, second = max(loudest, excess[b]), max(second, min(loudest, excess[b]))
        beliefs[i], weights[i], squares[i] = _posterior(precision, pull, odds[i] - loudest, spread)
        for b in range(blocks):
            discount = second if excess[b] == loudest else loudest
            _, mean, square = _posterior(precision - precisions[b], pull - pulls[b], odds[i] - discount, spread)
            means[i, b] += (1 - DAMPING) * (mean - means[i, b])
            variances[i, b] += (1 - DAMPING) * (square - mean * mean - variances[i, b])
            left[places[i, b]] -= signs[i, b] * means[i, b]
            left_var[places[i, b]] += variances[i, b]
    return noise * np.sum((left / left_var) ** 2) / np.sum(1 / left_var)
