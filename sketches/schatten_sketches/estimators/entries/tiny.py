"""The Frobenius norm, σ₁ and its vectors of many tiny matrices at once, where one at a time Python would cost most."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from schatten_sketches.arrays import Array, Floats
from schatten_sketches.batch import Updates
from schatten_sketches.estimators.vectors import TIED, ZERO

MAX_ENTRIES = 64


class Heaviest(NamedTuple):
    """The heaviest entries of one singular vector of each matrix, end to end."""

    indices: Array
    weights: Floats
    ends: Array


class Tiny(NamedTuple):
    frobenius: Floats
    top: Floats
    rows: Heaviest
    cols: Heaviest


def solve(matrices: Sequence[Updates], limit: int) -> Tiny:
    """Each matrix has from 1 to `MAX_ENTRIES` entries of moderate size. Up to `limit` keys a side are listed.

    The vectors are those that `SmallEstimator` chooses, in their sign and among those of a repeated value.
    """
    entries = Updates.join(matrices)
    owners, values = np.repeat(np.arange(len(matrices)), list(map(len, matrices))), entries.deltas.astype(float)
    (i, row_indices), (j, col_indices) = (_numbered(owners, side) for side in (entries.rows, entries.cols))
    heights, widths = ((indices >= 0).sum(axis=1) for indices in (row_indices, col_indices))
    top, left, right = np.empty(len(matrices)), np.zeros(row_indices.shape), np.zeros(col_indices.shape)

    # Matrices of about one size are solved together, each padded with zeros and with its longer side first.
    is_wide, sizes = heights < widths, 2 ** np.ceil(np.log2(np.maximum(heights, widths))).astype(int)
    for size, wide in set(zip(sizes.tolist(), is_wide.tolist(), strict=True)):
        is_chosen = (sizes == size) & (is_wide == wide)
        (long, long_places), (short, short_places) = ((right, j), (left, i)) if wide else ((left, i), (right, j))
        own, width = is_chosen[owners], int(np.minimum(heights, widths)[is_chosen].max())
        height = min(size, len(long[0]))
        stack = np.zeros((int(is_chosen.sum()), height, width))
        stack[(np.cumsum(is_chosen) - 1)[owners[own]], long_places[own], short_places[own]] = values[own]
        top[is_chosen], long[is_chosen, :height], short[is_chosen, :width] = _leading(stack)

    signs = np.sign(np.take_along_axis(left, _order(left)[:, :1], axis=1))
    rows, cols = _heaviest(row_indices, signs * left, limit), _heaviest(col_indices, signs * right, limit)
    return Tiny(np.sqrt(np.bincount(owners, values * values)), top, rows, cols)


def _numbered(owners: Array, indices: Array) -> tuple[Array, Array]:
    """Return the place of each index among those of its matrix, and each matrix's indices in order, padded with −1."""
    order = np.lexsort((indices, owners))
    is_first = np.r_[True, (np.diff(owners[order]) != 0) | (indices[order][1:] != indices[order][:-1])]
    counts, places = np.cumsum(is_first) - 1, np.empty(len(order), np.int64)
    places[order] = counts - counts[np.searchsorted(owners, owners)]
    distinct = np.full((owners[-1] + 1, places.max() + 1), -1)
    distinct[owners, places] = indices
    return places, distinct


def _leading(stack: Floats) -> tuple[Floats, Floats, Floats]:
    """Return σ₁ and its vectors. Of a repeated value's vectors, it takes the one with most weight in a single row."""
    squares, right = np.linalg.eigh(stack.mT @ stack)
    top, right = np.sqrt(squares[:, -1]), right * (squares >= (1 - TIED) * squares[:, -1:])[:, None, :]
    left = stack @ right / top[:, None, None]
    mix = left[np.arange(len(stack)), np.square(left).sum(axis=2).round(10).argmax(axis=1), :, None]
    mix /= np.linalg.norm(mix, axis=1, keepdims=True)
    return top, (left @ mix)[..., 0], (right @ mix)[..., 0]


def _order(weights: Floats) -> Array:
    """Order each vector's entries by magnitude. Those that differ only by rounding go by their index."""
    return np.argsort(-np.rint(1e10 * np.abs(weights)), axis=1, kind="stable")


def _heaviest(indices: Array, weights: Floats, limit: int) -> Heaviest:
    order = _order(weights)[:, :limit]
    indices, weights = np.take_along_axis(indices, order, axis=1), np.take_along_axis(weights, order, axis=1)
    is_listed = np.abs(weights) >= ZERO
    return Heaviest(indices[is_listed], weights[is_listed], np.cumsum(is_listed.sum(axis=1)))
