"""The matrix's singular vectors, from those of its sketch.

If A = U Σ Vᵀ, then Y = (S U) Σ (T V)ᵀ. Hashing leaves the columns of S U only nearly orthogonal, so each of Y's own
vectors is a mixture of them, the more so the closer the values. Where keys explain a vector, the overlap that hashing
made is known, and is undone. What mixing may remain is noise, against which each weight is tested.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from schatten_sketches.arrays import Array, Floats, Words
from schatten_sketches.estimators.fit.pursuit import FALSE_SHARE, Pursuit
from schatten_sketches.estimators.vectors import Weights
from schatten_sketches.spec import Side
from schatten_sketches.state.key_sample import Keys

NEIGHBOURS = 3  # further vectors, whose overlap with those that are wanted is undone
MIN_GAP = 0.3  # between two squared values, as a share. Any mixture of closer ones is nearly a singular vector too
MIXING_DEVIATIONS = 3.0
SHRINKAGE, ERROR_DEVIATIONS, LEAST_ERROR = 1.5, 3.5, 0.02  # of the bound on a weight's error. See benchmarks/spectra.py


class Basis(NamedTuple):
    """One side of the sketch."""

    side: Side
    vectors: Floats
    """Its singular vectors, as columns."""
    pursuit: Pursuit | None

    @classmethod
    def of(cls, side: Side, vectors: Floats, keys: Keys, block_keys: Words) -> "Basis":
        return cls(side, vectors, None if side.whole else Pursuit(keys, side, block_keys))

    @property
    def overlap(self) -> float:
        """Return the variance of the product of two orthogonal unit vectors, after hashing."""
        return 0.0 if self.side.whole else 1 / self.side.size


def weights_of(bases: list[Basis], values: Floats, k: int) -> list[list[Weights]]:
    """Return the keys' weights in each of k vectors, on each side. A symmetric sketch has one side."""
    count = min(k + NEIGHBOURS, len(values))
    bases = _unmixed(bases, values[:count])
    return [
        [_weights(basis, other, values, j) for basis, other in zip(bases, bases[::-1], strict=True)]
        for j in range(min(k, count))
    ]


def _unmixed(bases: list[Basis], values: Floats) -> list[Basis]:
    """Return the bases with the mixing between their leading vectors undone.

    With Gram matrices RᵀR of the vectors before hashing, the SVD of R₁ Σ R₂ᵀ gives each side's rotation.
    """
    count = len(values)
    factors = [_gram_factor(basis, count) for basis in bases]
    left, _, right = np.linalg.svd(factors[0] * values @ factors[-1].T)
    turned = []
    for basis, factor, turn in zip(bases, factors, (left, right.T), strict=False):
        vectors = basis.vectors.copy()
        vectors[:, :count] = vectors[:, :count] @ np.linalg.solve(factor, turn)
        turned.append(basis._replace(vectors=vectors))
    return turned


def _gram_factor(basis: Basis, count: int) -> Floats:
    """Return R, where RᵀR estimates the Gram matrix of the leading vectors before hashing.

    For the part W that keys explain, WᵀW takes the place of (SW)ᵀ(SW).
    """
    if basis.pursuit is None:
        return np.eye(count)
    fits = [basis.pursuit.find(vector) for vector in basis.vectors.T[:count]]
    chosen = np.unique(np.concatenate([fit.places for fit in fits]))
    explained = np.zeros((len(chosen), count))
    for j, fit in enumerate(fits):
        explained[np.searchsorted(chosen, fit.places), j] = fit.weights
    hashed = basis.pursuit.columns(chosen) @ explained
    squares, axes = np.linalg.eigh(np.eye(count) + explained.T @ explained - hashed.T @ hashed)
    return (axes * np.sqrt(np.maximum(squares, 0.01))).T


def _weights(basis: Basis, other: Basis, values: Floats, j: int) -> Weights:
    indices: Array
    if basis.pursuit is None:
        indices, in_each = np.arange(basis.side.size), basis.vectors
        deviations = -ndtri(FALSE_SHARE / 10 / len(indices))
    else:
        chosen, _, proven = basis.pursuit.find(basis.vectors[:, j])
        indices, deviations = basis.pursuit.indices[chosen[proven]], MIXING_DEVIATIONS
        in_each = np.linalg.pinv(basis.pursuit.columns(chosen).toarray())[proven] @ basis.vectors
    ratios = values / values[j]
    mixing = (ratios**2 * other.overlap + ratios**4 * basis.overlap) / np.maximum(abs(1 - ratios**2), MIN_GAP) ** 2
    mixing[j] = 0
    noise = np.sqrt(in_each**2 @ mixing)
    sure = np.abs(in_each[:, j]) > deviations * noise
    weights = in_each[sure, j] / max(np.linalg.norm(in_each[sure, j]), 1.0)
    if basis.pursuit is None and other.pursuit is None:
        return Weights(indices[sure], weights)
    # What is mixed in also shrinks every weight, and the keys that were not found share buckets with those that were.
    shrinkage, crowd = min(float(mixing.sum()), 1.0), np.sqrt(basis.overlap * max(1 - weights @ weights, 0))
    errors = SHRINKAGE * shrinkage * np.abs(weights) + ERROR_DEVIATIONS * np.hypot(noise[sure], crowd)
    return Weights(indices[sure], weights, np.clip(errors, LEAST_ERROR * np.abs(weights), 1.0))
