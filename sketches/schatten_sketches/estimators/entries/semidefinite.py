"""A quick check that the entries of a matrix of kind "psd" are positive semidefinite."""

from itertools import islice

import numpy as np
import scipy.linalg
from scipy import sparse

from schatten_sketches.batch import Updates
from schatten_sketches.estimators.entries.blocks import numbered
from schatten_sketches.estimators.entries.lanczos import recurrence

STEPS = 50


def looks_semidefinite(entries: Updates, slack: float, rtol: float, seed: int) -> bool:
    """Return whether the matrix is symmetric and shows no negative eigenvalue.

    The allowed error is `slack`, plus `rtol` times the largest entry.
    """
    if not len(entries):
        return True
    indices, places = numbered(np.r_[entries.rows, entries.cols])
    scale = float(np.abs(entries.deltas, dtype=float).max())
    a = sparse.csr_array((entries.deltas / np.float64(scale), np.split(places, 2)), (len(indices), len(indices)))
    allowed = slack / scale + rtol
    if abs(a - a.T).max() > allowed or a.diagonal().min() < -allowed:
        return False
    start = np.random.default_rng(seed).standard_normal((len(indices), 1))
    diagonal, beside = np.array(list(islice(recurrence(a.dot, start), STEPS)))[..., 0].T
    return bool(scipy.linalg.eigvalsh_tridiagonal(diagonal, beside[:-1])[0] >= -allowed)
