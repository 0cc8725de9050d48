"""The largest singular values of a large, tall, sparse matrix, with bounds that hold however they are spaced.

Any orthonormal V bounds them from below, by the singular values of AV. For bounds from above, write G = AᵀA in a basis
that begins with V. Its last diagonal block is at most μI, where μ is a `ceiling` on G without V. Putting μI there
raises every eigenvalue, and leaves a matrix whose eigenvalues come from one of twice V's width. A repeated value that
the iteration missed therefore widens the interval, and cannot escape it.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import ArpackError, ArpackNoConvergence, LinearOperator, eigsh

from schatten_sketches.arrays import EPS, Array, Floats
from schatten_sketches.estimators.entries.blocks import Sparse
from schatten_sketches.estimators.entries.lanczos import Gram, ceiling
from schatten_sketches.estimators.entries.pieces import row_pieces, slices
from schatten_sketches.estimators.entries.values import Values

WORK = 6e8  # columns × k², which is what keeping k vectors orthogonal costs
MIN_REACH = 12
LANCZOS_SECONDS, FILTER_SECONDS, CEILING_SECONDS = 0.6, 1.5, 0.4
CONVERGED = 1e-9  # a residual, as a share of its eigenvalue
TIGHT = 1e-9  # an interval, as a share of the largest singular value
MAX_DEGREE, MAX_GAIN = 50, 1e8  # of one filter: a greater gain would leave the lesser vectors to rounding


class Ritz(NamedTuple):
    """The best approximations to eigenpairs of AᵀA within some subspace, largest first."""

    vectors: Floats
    squares: Floats
    residuals: Floats

    @classmethod
    def within(cls, a: Sparse, vectors: Floats) -> "Ritz":
        """Find the Ritz pairs in the span of `vectors`. That array is overwritten, and the result keeps it."""
        vectors[:] = scipy.linalg.qr(np.array(vectors, order="F"), True, mode="economic", check_finite=False)[0]
        images = (rows @ vectors for rows in row_pieces(a, vectors.shape[1]))
        squares, rotation = np.linalg.eigh(sum(piece.T @ piece for piece in images))
        for rows in slices(*vectors.shape):
            vectors[rows] = vectors[rows] @ rotation[:, ::-1]
        return cls(vectors, np.maximum(squares[::-1], 0), Gram(a, vectors)(vectors))

    @property
    def has_converged(self) -> Array:
        """Return a mask of the vectors whose residual is small enough."""
        return np.sqrt(np.einsum("ij,ij->j", self.residuals, self.residuals)) <= CONVERGED * self.squares

    def converged(self) -> "Ritz":
        kept = self.has_converged
        return Ritz(self.vectors[:, kept], self.squares[kept], self.residuals[:, kept])


def reach(a: Sparse) -> int:
    """Return the most values that are worth finding in this way."""
    return min(a.shape[1] // 8, max(math.isqrt(int(WORK / a.shape[1])), MIN_REACH))


def by_lanczos(a: Sparse, k: int, rng: np.random.Generator) -> Ritz:
    """Find those of the top k values that converge in time. It is quickest, but finds a repeated value only once."""
    gram, width = Gram(a), min(max(2 * k + 1, 24), a.shape[1])
    step = 2 * gram.cost + 1e-9 * gram.size * width
    restarts = int(np.clip(LANCZOS_SECONDS / (step * (width - k)), 6, 300))
    operator = LinearOperator((gram.size, gram.size), gram, dtype=float)
    try:
        start = rng.standard_normal(gram.size)
        vectors = eigsh(operator, k, which="LA", v0=start, ncv=width, maxiter=restarts, tol=CONVERGED / 10)[1]
    except ArpackNoConvergence as partial:
        vectors = partial.eigenvectors
    except ArpackError:  # it can find no further direction, as when few values are distinct
        vectors = gram.deflated
    return Ritz.within(a, np.ascontiguousarray(vectors))


def by_filtering(a: Sparse, k: int, known: Ritz, rng: np.random.Generator) -> Ritz:
    """Subspace iteration with Chebyshev filters. It finds repeated values, and comes close even in a cluster."""
    basis = rng.standard_normal((a.shape[1], k + max(k // 4, 4)))
    basis[:, : len(known.squares)] = known.vectors
    ritz, seconds, width = Ritz.within(a, basis), FILTER_SECONDS, basis.shape[1]
    while seconds > 0:
        unsettled = ~ritz.has_converged
        if not unsettled.any():
            break
        locked = int(unsettled.argmax())
        if locked > k or not ritz.squares[locked]:
            break
        gram, top = Gram(a, basis[:, :locked]), ritz.squares[locked]
        edge = float(np.clip(ritz.squares[-1], 1e-12 * top, 0.999 * top))
        degree = int(np.clip(math.log(MAX_GAIN) / math.acosh(2 * top / edge - 1), 1, MAX_DEGREE))
        del ritz  # its residuals are as large as the basis
        unlocked = basis[:, locked:]
        for group in slices(width - locked, gram.size):
            unlocked[:, group] = _chebyshev(gram, unlocked[:, group].copy(), edge, degree)
        ritz = Ritz.within(a, basis)
        seconds -= (degree + 4) * (width - locked) * gram.cost + 5e-10 * gram.size * width**2 + 1e-3
    return ritz


def bounds(a: Sparse, k: int, ritz: Ritz, rng: np.random.Generator) -> Values:
    enough = np.r_[ritz.squares, np.zeros(k)][k - 1]
    return bounds_given(k, ritz, ceiling(Gram(a, ritz.vectors), rng, enough, CEILING_SECONDS))


def bounds_given(k: int, ritz: Ritz, rest: float) -> Values:
    """`rest` is a ceiling on AᵀA without the Ritz vectors."""
    squares = np.r_[ritz.squares, np.zeros(k)][:k]
    weights, axes = np.linalg.eigh(ritz.residuals.T @ ritz.residuals)
    coupling = axes * np.sqrt(np.maximum(weights, 0))  # the residuals, in a basis of their own
    raised = np.block([[np.diag(ritz.squares), coupling], [coupling.T, rest * np.eye(len(coupling))]])
    upper = np.maximum(np.r_[np.linalg.eigvalsh(raised)[::-1], np.zeros(k)][:k], rest)
    moved = 64 * EPS * upper[0]
    return Values(np.sqrt(squares), np.sqrt(np.maximum(squares - moved, 0)), np.sqrt(upper + moved))


def tight(values: Values) -> bool:
    return bool((values.upper - values.lower).max() <= TIGHT * values.upper[0])


def _chebyshev(gram: Gram, vectors: Floats, edge: float, degree: int) -> Floats:
    """Apply the polynomial that grows fastest past `edge`, among those that stay within ±1 below it."""
    previous, current = vectors, gram(vectors) * (2 / edge) - vectors
    for step in range(1, degree):
        following = gram(current)
        following *= 4 / edge
        following -= current
        following -= current
        following -= previous
        previous, current = current, following
        if step % 4 == 0 and np.abs(current).max() > MAX_GAIN:  # a value far above the known ones has appeared
            break
    return current
