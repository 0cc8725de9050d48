"""The truncated SVD of a matrix that is held exactly, by LAPACK or ARPACK."""

from dataclasses import replace

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from schatten_sketches.arrays import EPS, Array, Floats, unit_near
from schatten_sketches.batch import Updates
from schatten_sketches.errors import InvalidInput, Unanswerable
from schatten_sketches.estimators import gram
from schatten_sketches.estimators.entries.blocks import Sparse, compacted, tall
from schatten_sketches.estimators.entries.lanczos import Gram, ceiling
from schatten_sketches.estimators.entries.pieces import row_pieces, triangle_of
from schatten_sketches.estimators.estimator import larger_limit
from schatten_sketches.factors import Factors
from schatten_sketches.state import State

MAX_NUMBERS = 1 << 24  # in u and vt together, which is 128 MiB
MAX_KEY_BYTES = 1 << 28  # of one side's names, which an array pads to the longest
DENSE_WORK = 2e9  # the long side times the square of the short one, up to which LAPACK is as quick as ARPACK
SECONDS = 60.0  # of counted work, after which ARPACK gives up
TOLERANCE = 1e-10  # of an eigenvalue of AᵀA
TRUSTED = 1e-8  # of the largest eigenvalue in one run of ARPACK. Smaller ones are left to the next, without it


def require_exact(state: State, k: int) -> None:
    """Refuse what `factors_of` cannot do. This is quick."""
    if state.spec.traits.takes_rows:
        try:
            gram.whole_width(state.spec, "svd")
        except InvalidInput as error:
            raise Unanswerable(str(error)) from None
        return
    entries = state.known_entries
    if entries is None:
        raise Unanswerable(
            f"svd needs the entries, and this matrix is a sketch: set from the start, {larger_limit(state)} have kept "
            "them. singular_vectors names the main keys of a sketch"
        )
    sides = [len(np.unique(side)) for side in (entries.rows, entries.cols)]
    if sum(sides) * min(k, *sides) > MAX_NUMBERS:
        raise InvalidInput(
            f"{k:,} factors of {sides[0]:,} rows and {sides[1]:,} cols pass the limit of {MAX_NUMBERS:,} numbers: "
            f"k may be up to {MAX_NUMBERS // sum(sides):,}"
        )


def factors_of(state: State, k: int) -> Factors:
    """Return k factors, or as many as the shorter side has."""
    require_exact(state, k)
    entries = state.known_entries
    found = _of_rows(state, k) if state.spec.traits.takes_rows or entries is None else _of_entries(state, entries, k)
    signs = np.array([np.copysign(1, vector[np.abs(vector).argmax()]) for vector in found.vt])
    return found._replace(u=None if found.u is None else found.u * signs, vt=found.vt * signs[:, None])


def _of_rows(state: State, k: int) -> Factors:
    square = gram.gram_of(state)
    cloud, width = gram.Cloud.of(state, square), len(square)
    if cloud or np.abs(square).max() > state.floor:
        gram.require_rows(cloud)
    squares, vectors = scipy.linalg.eigh(square, subset_by_index=(max(width - k, 0), width - 1), check_finite=False)
    squares[squares <= max(state.floor, squares[-1] * EPS * width**0.5)] = 0
    return Factors(None, np.sqrt(squares[::-1]), vectors.T[::-1], None, np.arange(width))


def _of_entries(state: State, entries: Updates, k: int) -> Factors:
    if not len(entries):
        rows, cols = _keys(state, 0, entries.rows), _keys(state, 1, entries.cols)
        return Factors(np.empty((0, 0)), np.empty(0), np.empty((0, 0)), rows, cols)
    unit = unit_near(float(np.abs(entries.deltas, dtype=float).max()))
    found = compacted(replace(entries, deltas=entries.deltas / np.float64(unit)))
    a, rows, cols = tall(found.matrix), _keys(state, 0, found.rows), _keys(state, 1, found.cols)
    (long, short), k = a.shape, min(k, a.shape[1])
    is_dense = 2 * k >= short or long * short**2 <= DENSE_WORK
    right = _by_lapack(a, k) if is_dense else _by_arpack(a, k, np.random.default_rng(state.spec.seed))
    left, values, turn = scipy.linalg.svd(a @ right, full_matrices=False, overwrite_a=True, check_finite=False)
    right = right @ turn.T
    u, v = (left, right) if len(rows) >= len(cols) else (right, left)
    return Factors(u, unit * values, v.T, rows, cols)


def _keys(state: State, axis: int, indices: Array) -> Array:
    if state.spec.keys != "text":
        return indices.astype(np.int64)
    names = [name or "" for name in state.names_for(axis, indices).texts()]
    if 4 * len(names) * max(map(len, names), default=0) > MAX_KEY_BYTES:
        raise InvalidInput(
            f"as an array, {len(names):,} names of this length pass the limit of {MAX_KEY_BYTES:,} bytes"
        )
    return np.array(names, str)


def _by_lapack(a: Sparse, k: int) -> Floats:
    """Return the leading right vectors of a tall matrix, which is never dense as a whole."""
    triangle = triangle_of((rows.toarray() for rows in row_pieces(a, a.shape[1])), a.shape[1])
    return np.linalg.svd(triangle)[2][:k].T


def _by_arpack(a: Sparse, k: int, rng: np.random.Generator) -> Floats:
    """Return the leading right vectors of a tall matrix.

    One run may miss copies of a repeated value, and loses values that are tiny beside the largest. So it is run again
    without what it has found, until nothing larger than the k-th is left.
    """
    size = a.shape[1]
    vectors, squares = np.empty((size, 0)), np.empty(0)
    while True:
        rest = Gram(a, vectors)
        if len(squares):
            enough = max(squares[k - 1] * (1 + 1e-7) if len(squares) == k else 0, squares[0] * (EPS * size) ** 2)
            if ceiling(rest, rng, enough, 0.0) <= enough:
                break
        found, own = _run_of_arpack(rest, k - len(squares) or min(k, max(k // 4, 4)), rng)
        if len(squares) and own[0] <= enough:
            break
        is_trusted = own >= TRUSTED * own[0]
        vectors = scipy.linalg.qr(np.c_[vectors, found[:, is_trusted]], mode="economic", check_finite=False)[0]
        squares = np.r_[squares, own[is_trusted]]
        kept = np.argsort(-squares, kind="stable")[:k]
        vectors, squares = vectors[:, kept], squares[kept]
    filling = rng.standard_normal((size, k - len(squares)))  # past the rank, any orthogonal directions will do
    return scipy.linalg.qr(np.c_[vectors, filling], mode="economic", check_finite=False)[0]


def _run_of_arpack(rest: Gram, k: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Return the k leading eigenvectors and their eigenvalues, the largest first."""
    operator = LinearOperator((rest.size, rest.size), lambda vector: rest(rest.project(vector.copy())), dtype=float)
    width, start = min(max(2 * k + 1, 40), rest.size), rest.project(rng.standard_normal(rest.size))
    restarts = max(int(SECONDS / ((2 * rest.cost + 1e-9 * rest.size * width) * (width - k))), 10)
    try:
        squares, vectors = eigsh(operator, k, which="LA", v0=start, ncv=width, maxiter=restarts, tol=TOLERANCE)
    except ArpackError:
        raise Unanswerable(
            "the largest singular values lie too close together for their vectors to be found in time: ask for a "
            "smaller k, or for singular_values"
        ) from None
    return vectors[:, ::-1], squares[::-1]
