"""The Lanczos recurrence on AᵀA, and the bound that it gives on the largest eigenvalue."""

import math
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
import scipy.linalg

from schatten_sketches.arrays import Floats
from schatten_sketches.estimators.entries.blocks import Sparse
from schatten_sketches.estimators.entries.pieces import slices

RISK = 1e-10  # the chance that a random start has too little of the top eigenvector for `ceiling` to hold


class Gram:
    """AᵀA as an operator on columns of vectors, without the orthonormal directions in `deflated`."""

    def __init__(self, a: Sparse, deflated: Floats | None = None) -> None:
        self.a, self.size = a, a.shape[1]
        self.deflated = np.empty((self.size, 0)) if deflated is None else deflated
        self._transposed = a.T

    def __call__(self, vectors: Floats) -> Floats:
        """Apply AᵀA to the vectors, a few at a time, since A times all of them could be far larger than they are."""
        if vectors.ndim == 1:
            return self._times(vectors)
        groups = list(slices(vectors.shape[1], self.a.shape[0] // 2))
        if len(groups) <= 1:
            return self._times(vectors)
        images = np.empty_like(vectors)
        for group in groups:
            images[:, group] = self._times(vectors[:, group])
        return images

    def _times(self, vectors: Floats) -> Floats:
        return self.project(self._transposed @ (self.a @ vectors))

    def project(self, vectors: Floats) -> Floats:
        if self.deflated.size:
            vectors -= self.deflated @ (self.deflated.T @ vectors)
        return vectors

    @property
    def cost(self) -> float:
        """Rough seconds for one step of a recurrence on one vector."""
        return 1e-9 * (1.2 * self.a.nnz + self.a.shape[0] + (6 + self.deflated.shape[1] / 5) * self.size)


def recurrence(operator: Callable[[Floats], Floats], start: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Yield for each column of `start` the next diagonal entry of its tridiagonal matrix, and the off-diagonal one.

    The vectors are not kept orthogonal. Rounding then repeats eigenvalues that have converged, but shares their weight
    among the copies, so neither a bound nor a quadrature suffers.
    """
    vectors = start / np.linalg.norm(start, axis=0)
    previous, beside = np.zeros_like(vectors), np.zeros(start.shape[1])
    while True:
        following = operator(vectors)
        previous *= beside
        following -= previous
        diagonal = np.einsum("ij,ij->j", vectors, following)
        following -= np.multiply(vectors, diagonal, out=previous)
        beside = np.sqrt(np.einsum("ij,ij->j", following, following))
        yield diagonal, beside
        following /= np.where(beside > 0, beside, 1.0)
        previous, vectors = vectors, following


def ceiling(gram: Gram, rng: np.random.Generator, enough: float, seconds: float) -> float:
    """Return an upper bound on the largest eigenvalue. It is sharpened until it is `enough`, or the time is spent."""
    steps = recurrence(gram, gram.project(rng.standard_normal((gram.size, 1))))
    found: list[tuple[Floats, Floats]] = []
    most = int(np.clip(seconds / (2 * gram.cost), 60, 600))
    while True:
        found += islice(steps, max(len(found) // 2, 16))
        diagonal, beside = np.array(found)[..., 0].T
        reached, bound = _reached_and_bound(diagonal, beside, gram.size)
        if bound <= max(enough, reached * (1 + 1e-10)) or len(found) >= most:
            return bound


def _reached_and_bound(diagonal: Floats, beside: Floats, size: int) -> tuple[float, float]:
    """Return the largest Ritz value, and a bound on the largest eigenvalue λ.

    The j-th Lanczos vector is p_j(G) times the start, and has length 1. So if the start has the component γ along the
    top eigenvector, |p_j(λ)| ≤ 1 / |γ|. Past the Ritz values every p_j grows, and a random unit vector has
    |γ| < RISK / √size with a chance under RISK.
    """
    last = len(diagonal) - 1
    reached = scipy.linalg.eigvalsh_tridiagonal(diagonal, beside[:-1], select="i", select_range=(last, last))[0]
    if reached <= 0:
        return 0.0, 0.0
    trials = reached * (1 + np.geomspace(1e-13, 1e3, 400))
    # pivot_j = beside_j · p_j / p_(j−1), which keeps the recurrence from overflowing.
    pivot, growth, most, before = np.ones_like(trials), np.zeros_like(trials), np.zeros_like(trials), 0.0
    for alpha, beta in zip(diagonal, np.maximum(beside, 1e-15 * reached), strict=True):
        pivot = np.maximum(trials - alpha - before**2 / pivot, 1e-16 * reached)
        growth += np.log(pivot / beta)
        most, before = np.maximum(most, growth), beta
    possible = np.count_nonzero(most <= math.log(math.sqrt(size) / RISK))
    return float(reached), float(trials[min(possible, len(trials) - 1)])
