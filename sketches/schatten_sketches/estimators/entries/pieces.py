"""Cuts a sparse matrix, or a bundle of vectors, so that no dense product of them is large."""

from collections.abc import Iterable, Iterator

import numpy as np

from schatten_sketches.arrays import Floats
from schatten_sketches.estimators.entries.blocks import Sparse

WORDS = 1 << 22  # of a dense array that is made at once, besides a Gram matrix


def slices(count: int, words_each: int) -> Iterator[slice]:
    """Cut `count` rows or columns, each of which takes `words_each`, into runs that take at most WORDS."""
    step = max(WORDS // max(words_each, 1), 1)
    return (slice(start, start + step) for start in range(0, count, step))


def row_pieces(a: Sparse, width: int) -> Iterator[Sparse]:
    """Yield runs of the rows of `a`, each of whose products with `width` vectors takes at most WORDS."""
    if a.shape[0] * width <= WORDS:
        yield a
    else:
        yield from (a[rows] for rows in slices(a.shape[0], width))


def triangle_of(pieces: Iterable[Floats], width: int) -> Floats:
    """Return R in the QR decomposition of a tall matrix, which comes as dense runs of its rows."""
    triangle = np.empty((0, width))
    for rows in pieces:
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, rows]), mode="r"))
    return triangle
