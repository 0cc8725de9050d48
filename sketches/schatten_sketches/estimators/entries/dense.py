"""All the singular values of the blocks that a dense solver can afford.

Costs are rough seconds on two cores. They are counted and never timed, so an answer does not depend on the machine.
"""

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from schatten_sketches.arrays import EPS, Array, Floats
from schatten_sketches.estimators.entries.blocks import Blocks, Sparse
from schatten_sketches.estimators.entries.pieces import WORDS, row_pieces, triangle_of
from schatten_sketches.estimators.entries.values import Values

SVD_WORK = 1e9  # rows × columns², past which a block goes by its Gram matrix
TINY = 16  # a block whose short side is no longer than this costs little more than reading it
RESOLVED = 1e-9  # a Gram matrix's eigenvalues above this share of the largest give σ to seven digits
CLEAR = 1e-5  # the eigenvectors under this share span the small singular vectors, within the tolerance for the rank
SMALL_WORK = 2e10  # rows × (small values)², past which those are only bounded
SPARSE_COST = 200  # a term of a sparse product takes about as long as this many of a dense one


def affordable(blocks: Blocks, wanted: Array, seconds: float) -> Array:
    """Choose as many of the wanted blocks as fit in the time, cheapest first."""
    cost = costs(blocks) * wanted
    order = np.flatnonzero(cost)
    order = order[np.argsort(cost[order], kind="stable")]
    chosen = wanted.copy()
    chosen[order[np.cumsum(cost[order]) > seconds]] = False
    return chosen


def costs(blocks: Blocks) -> Floats:
    """Return the seconds that solving each block takes."""
    short, long = blocks.short.astype(float), blocks.long.astype(float)
    of_svd = 1e-7 * long * short + 1.5e-10 * long * short**2
    return np.where(by_svd(blocks), of_svd, 0.01 + 1.2e-10 * short**3) * (short > TINY)


def solve(blocks: Blocks, chosen: Array) -> Values:
    vectors = chosen & (blocks.short == 1)
    stacked = chosen & ~vectors & by_svd(blocks)
    found = [Values.exactly(blocks.norms()[vectors])] if vectors.any() else []
    found += [Values.exactly(np.linalg.svdvals(stack).ravel()) for _, stack in blocks.stacks(stacked, WORDS)]
    for block in np.flatnonzero(chosen & ~vectors & ~stacked):
        found.append(_by_gram(blocks.together(np.arange(blocks.count) == block)))
    return Values.join(found)


def by_svd(blocks: Blocks) -> Array:
    words = blocks.long * blocks.short.astype(float)
    return (words <= WORDS) & (words * blocks.short <= SVD_WORK)


def _by_gram(a: Sparse) -> Values:
    """Return the singular values from the eigenvalues of AᵀA, which is several times faster than an SVD.

    That loses the small values to rounding. If there are any, they are recomputed as the singular values of AV, where V
    holds the eigenvectors of the smallest eigenvalues.
    """
    scale = np.abs(a.data).max()
    a = a / scale
    work = int(lapack.dsytrd_lwork(a.shape[1], lower=True)[0])
    reflectors, diagonal, beside, taus, _ = lapack.dsytrd(_gram(a), lower=True, lwork=work, overwrite_a=True)
    squares = scipy.linalg.eigvalsh_tridiagonal(diagonal, beside, lapack_driver="sterf")
    unresolved, small = (int(np.searchsorted(squares, share * squares[-1])) for share in (RESOLVED, CLEAR))
    if not unresolved:
        return Values.exactly(scale * np.sqrt(squares))

    def bottom(count: int) -> Floats:
        vectors = scipy.linalg.eigh_tridiagonal(diagonal, beside)[1][:, :count].copy(order="F")
        vectors[1:] = lapack.dormqr("L", "N", reflectors[1:, :-1], taus, vectors[1:], lwork=64 * count + 4160)[0]
        return np.ascontiguousarray(vectors)

    if a.shape[0] * small**2 <= SMALL_WORK:
        low = Values.exactly(_of_product(a, bottom(small)))
    elif a.shape[0] * unresolved**2 <= SMALL_WORK:
        low = _bounded(squares[:unresolved], squares[-1], _of_product(a, bottom(unresolved))[::-1])
    else:
        vectors = bottom(unresolved)
        norms = np.sqrt(np.cumsum(sum(np.square(rows @ vectors).sum(axis=0) for rows in row_pieces(a, unresolved))))
        low = _bounded(squares[:unresolved], squares[-1], norms)
    return Values.join([low, Values.exactly(np.sqrt(squares[len(low.estimate) :]))]).times(scale)


def _bounded(squares: Floats, largest: float, ceilings: Floats) -> Values:
    """Bound the values, given rounded eigenvalues and upper bounds on their roots. All are smallest first."""
    moved = 16 * EPS * largest
    upper = np.minimum(np.sqrt(np.maximum(squares + moved, 0)), ceilings)
    lower = np.minimum(np.sqrt(np.maximum(squares - moved, 0)), upper)
    return Values(np.where(lower > 0, (lower + upper) / 2, 0), lower, upper)


def _gram(a: Sparse) -> Floats:
    m, n = a.shape
    if SPARSE_COST * np.square(np.diff(a.indptr), dtype=float).sum() < m * n * n:
        return (a.T @ a).toarray(order="F")
    gram = np.zeros((n, n), order="F")
    for rows in row_pieces(a, n):
        gram = scipy.linalg.blas.dsyrk(1.0, rows.toarray().T, 1.0, gram, lower=True, overwrite_c=True)
    return gram


def _of_product(a: Sparse, vectors: Floats) -> Floats:
    """Return the singular values of a tall product, which is never held whole."""
    width = vectors.shape[1]
    return np.linalg.svdvals(triangle_of((rows @ vectors for rows in row_pieces(a, width)), width))
