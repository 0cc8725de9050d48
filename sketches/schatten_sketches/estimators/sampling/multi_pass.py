"""Σσ^p in ⌈p/2⌉ passes, holding only vectors (Braverman et al., Theorems 3.6 and 3.8).

The estimate is gᵀ A G₁ᵀ G₁ Aᵀ G₂ᵀ G₂ A ⋯ g, with g a vector of signs and each G a CountSketch. It is unbiased because
E GᵀG = I. One vector starts from each end, and each pass carries both one factor inward, until they meet.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np
from scipy.special import gammaincinv

from schatten_sketches import hashing
from schatten_sketches.answer import Answer
from schatten_sketches.arrays import Array, Floats, Words
from schatten_sketches.batch import Updates, widened
from schatten_sketches.compiled import compiled
from schatten_sketches.errors import InvalidInput, Unanswerable
from schatten_sketches.estimators.estimator import answer_of
from schatten_sketches.estimators.interval import Interval
from schatten_sketches.estimators.quantiles import deviations
from schatten_sketches.hashing import bucket, draw
from schatten_sketches.spec import Spec

REPEATS = 32  # one spike gives each repeat a χ² with one degree of freedom, so this many hold it to 25% in Σσ^p
MAX_P = 64


@compiled()
def _carry(
    source: Array, source_keys: Words, target: Array, target_keys: Words, at: Words, to: Words, deltas: Floats
) -> None:
    """target += G′ A Gᵀ source, for each repeat."""
    for repeat in range(len(source)):
        x, y, x_key, y_key = source[repeat], target[repeat], source_keys[repeat], target_keys[repeat]
        for i in range(len(deltas)):
            here, there = draw(x_key, at[i]), draw(y_key, to[i])
            y[bucket(there, len(y))] += (
                (1.0 - 2.0 * np.int64((here ^ there) & np.uint64(1))) * deltas[i] * x[bucket(here, len(x))]
            )


class _Chain:
    """A vector on its way round the ring of p hashes, of which number 0 is g."""

    def __init__(self, keys: Array, width: int, direction: int, steps: int) -> None:
        self._keys, self._width, self._direction, self._steps = keys, width, direction, steps
        self.vector, self.log_scale, self._taken = np.ones((REPEATS, 1)), 0.0, 0
        self._next: Array | None = None

    def add(self, rows: Words, cols: Words, deltas: Floats) -> None:
        if self._taken < self._steps:
            here, there = (self._direction * step % len(self._keys) for step in (self._taken, self._taken + 1))
            if self._next is None:
                self._next = np.zeros((REPEATS, self._width if there else 1))
            at, to = (cols, rows) if self._taken % 2 else (rows, cols)
            _carry(self.vector, self._keys[here], self._next, self._keys[there], at, to, deltas)

    def end_pass(self) -> None:
        if self._next is not None:
            scale = max(self._next.max(), -self._next.min()) or 1.0
            self._next /= scale
            self.vector, self.log_scale, self._next = self._next, self.log_scale + math.log(scale), None
        self._taken += 1


def multi_pass(
    read: Callable[[], Iterable[Updates]], powers: list[float], spec: Spec, confidence: float
) -> list[Answer]:
    """Estimate the Schatten norm for each p, calling `read` once per pass.

    Each p holds four vectors for each repeat: size² words in all.
    """
    step, wanted = (1, "whole") if spec.traits.semidefinite else (2, "even")
    if any(p not in range(step, MAX_P + 1, step) for p in powers):
        raise Unanswerable(
            f'several passes reach only {wanted} p up to {MAX_P}; kind "psd" allows odd p, and one pass any'
        )
    width, rings = max(spec.sizes[0] * spec.sizes[1] // (4 * REPEATS), 1), []
    for p in map(int, powers):
        keys = hashing.stream_keys(spec.seed, hashing.PASSES, p * REPEATS).reshape(p, REPEATS)
        rings.append((_Chain(keys, width, 1, (p + 1) // 2), _Chain(keys, width, -1, p // 2)))
    chains, counts = [chain for ring in rings for chain in ring], set[int]()
    for _ in range(math.ceil(max(powers) / 2)):
        count = 0
        for batch in read():
            columns, count = widened(batch.mirrored() if spec.symmetric else batch), count + len(batch)
            for chain in chains:
                chain.add(*columns)
        for chain in chains:
            chain.end_pass()
        counts.add(count)
        if len(counts) > 1:
            raise InvalidInput(f"the input had {min(counts):,} updates in one pass and {max(counts):,} in another")
    answers = []
    for power, (left, right) in zip(powers, rings, strict=True):
        samples = np.einsum("ij,ij->i", left.vector, right.vector) if count else np.zeros(REPEATS)
        interval = _mean(samples, confidence).root(power, math.exp((left.log_scale + right.log_scale) / power))
        answers.append(answer_of(interval, confidence, "multi-pass", 0, lambda: "A larger size narrows it."))
    return answers


def _mean(samples: Floats, confidence: float) -> Interval:
    """Return an interval for the mean: Student's, joined with a gamma law's, whose longer upper tail suits a spike."""
    mean, error = float(samples.mean()), float(samples.std(ddof=1)) / math.sqrt(len(samples))
    margin = deviations(confidence, len(samples) / 3) * error  # heavy tails leave the spread less certain
    upper = max(mean, 0) + margin
    if mean > margin > 0:
        shape = min((mean / error) ** 2, 1e12)
        upper = max(upper, mean * shape / gammaincinv(shape, (1 - confidence) / 2))
    return Interval(mean, mean - margin, upper)
