"""The leading singular vectors of a sparse matrix. Each lies within one block, where the blocks are small."""

from collections.abc import Iterator

import numpy as np

from schatten_sketches.arrays import Array, Floats
from schatten_sketches.estimators.entries import dense, leading
from schatten_sketches.estimators.entries.blocks import Blocks, Sparse, tall
from schatten_sketches.estimators.entries.pieces import WORDS
from schatten_sketches.estimators.vectors import Found, Pair, Weights, untangle

QUICK_SECONDS = 0.1
BY_GRAM = 200  # the short side up to which a dense Gram matrix is quicker than Lanczos
CONVERGED = 1e-5  # a residual, as a share of its eigenvalue


def leading_pairs(blocks: Blocks, keys: tuple[Array, Array], k: int, rng: np.random.Generator) -> list[Pair]:
    wanted = blocks.contenders(k)
    small = dense.affordable(blocks, wanted, QUICK_SECONDS) & dense.by_svd(blocks)
    tops = np.where(small, blocks.norms(), 0)
    for numbers, stack in blocks.stacks(small & (blocks.short > 1), WORDS):
        tops[numbers] = np.linalg.svdvals(stack)[:, 0]
    groups = [np.arange(blocks.count) == block for block in np.argsort(-tops, kind="stable")[:k] if tops[block]]
    found = [one for group in (*groups, wanted & ~small) if group.any() for one in _within(blocks, group, keys, k, rng)]
    return [one.pair for one in sorted(found, key=lambda one: -one.value)[:k]]


def _within(
    blocks: Blocks, chosen: Array, keys: tuple[Array, Array], k: int, rng: np.random.Generator
) -> Iterator[Found]:
    """Yield the chosen blocks' leading values and vectors. A vector that has not converged gives an empty pair."""
    rows, cols = (side[members] for side, members in zip(keys, blocks.members(chosen), strict=True))
    a = tall(blocks.part(chosen))
    right = _right_vectors(a, k, rng)
    left = a @ right
    values = np.linalg.norm(left, axis=0)
    converged = np.linalg.norm(a.T @ left - right * values**2, axis=0) <= CONVERGED * values**2
    left /= np.where(values, values, 1)
    untangle(left, values, right, k)
    for value, u, v, sure in zip(values[:k].tolist(), left.T, right.T, converged, strict=False):
        u, v = (u, v) if len(rows) >= len(cols) else (v, u)
        yield Found(value, Pair(Weights(rows, u), Weights(cols, v)) if sure else Pair())


def _right_vectors(a: Sparse, k: int, rng: np.random.Generator) -> Floats:
    """Return the leading right singular vectors of a tall matrix."""
    if a.shape[1] <= BY_GRAM:
        return np.linalg.eigh((a.T @ a).toarray())[1][:, ::-1][:, : 2 * k].copy()
    ritz = leading.by_lanczos(a, k, rng)
    if len(ritz.squares) < k or not leading.tight(leading.bounds(a, k, ritz, rng)):
        ritz = leading.by_filtering(a, k, ritz, rng)
    return ritz.vectors
