"""σ₁ and its vectors where it stands clear of σ₂, as in nearly every window of a real stream.

A few compiled Lanczos steps find it. They start from equal weights, which are never far from the top vector of counts.
The last window's vector would save a step, but the result would then depend on which windows were solved together.
"""

import math

import numpy as np

from schatten_sketches.arrays import EPS, Array, Floats
from schatten_sketches.compiled import compiled
from schatten_sketches.estimators.entries.blocks import Sparse
from schatten_sketches.estimators.entries.lanczos import Gram, ceiling
from schatten_sketches.estimators.entries.leading import CEILING_SECONDS, Ritz, bounds_given
from schatten_sketches.estimators.entries.values import Values

ROUNDS = (6, 12, 24)  # steps. Each round starts from the last one's vector
CONVERGED = 1e-11  # a residual, as a share of its eigenvalue
CLEAR = 0.99  # the most that σ₂² may be of σ₁²


def leading_vector(a: Sparse) -> Ritz | None:
    """Return an eigenvector of AᵀA, which is most likely the first; or None if none converges in so few steps."""
    vector, arrays = np.full(a.shape[1], a.shape[1] ** -0.5), (a.indptr, a.indices, a.data)
    for steps in ROUNDS:
        basis, projected = _lanczos(*arrays, vector, steps)
        vector = np.linalg.eigh(projected)[1][:, -1] @ basis
        vector /= np.linalg.norm(vector)
        image = _gram_times(*arrays, vector)
        square = vector @ image
        image -= square * vector
        if square > 0 and np.linalg.norm(image) <= CONVERGED * square:
            return Ritz(vector[:, None], np.array([square]), image[:, None])
    return None


def is_proven(ritz: Ritz, frobenius: float) -> bool:
    """Say whether the value has so much of the squared Frobenius norm that all the others together are smaller."""
    return bool(frobenius**2 - ritz.squares[0] < CLEAR * ritz.squares[0])


def bounds_if_clear(a: Sparse, ritz: Ritz, rng: np.random.Generator) -> Values | None:
    """Return the bounds on σ₁, unless another value may be as large as this one, or nearly."""
    enough = CLEAR * ritz.squares[0]
    rest = ceiling(Gram(a, ritz.vectors), rng, enough, CEILING_SECONDS)
    return bounds_given(1, ritz, rest) if rest <= enough else None


@compiled(fastmath={"reassoc"})
def _gram_times(starts: Array, cols: Array, values: Floats, vector: Floats) -> Floats:
    image = np.zeros(len(vector))
    for row in range(len(starts) - 1):
        span, product = range(np.uint64(starts[row]), np.uint64(starts[row + 1])), 0.0
        for j in span:
            product += values[j] * vector[np.uint64(cols[j])]
        for j in span:
            image[np.uint64(cols[j])] += product * values[j]
    return image


@compiled(fastmath={"reassoc"})
def _lanczos(starts: Array, cols: Array, values: Floats, start: Floats, steps: int) -> tuple[Floats, Floats]:
    """Return an orthonormal basis of a Krylov space of AᵀA, in rows, and the lower triangle of AᵀA in that basis."""
    basis, projected = np.empty((steps, len(start))), np.zeros((steps, steps))
    image, length = start, 1.0
    for step in range(steps):
        for i in range(len(start)):
            basis[step, i] = image[i] / length
        image = _gram_times(starts, cols, values, basis[step])
        for _ in range(2):  # once leaves too much when nearly all of it cancels
            for earlier in range(step + 1):
                along = _dot(basis[earlier], image)
                projected[step, earlier] += along
                for i in range(len(start)):
                    image[i] -= along * basis[earlier, i]
        length = math.sqrt(_dot(image, image))
        if length <= 64 * EPS * projected[0, 0]:
            break
    return basis[: step + 1], projected[: step + 1, : step + 1]


@compiled(fastmath={"reassoc"})
def _dot(one: Floats, other: Floats) -> float:
    total = 0.0
    for i in range(len(one)):
        total += one[i] * other[i]
    return total
