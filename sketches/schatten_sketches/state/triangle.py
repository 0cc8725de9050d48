"""A dense matrix of any length, reduced as it streams to a triangle with the same singular values."""

import numpy as np

from schatten_sketches.arrays import Array
from schatten_sketches.spec import Spec
from schatten_sketches.state import State

PANEL = 64  # columns that LAPACK reflects at a time


class Triangle:
    """R in A = QR. It keeps the small values that AᵀA would lose, but it does not merge by addition."""

    def __init__(self, width: int) -> None:
        self.width, self._r = width, np.zeros((width, width), order="F")

    def append(self, rows: Array) -> None:
        from scipy.linalg import lapack

        if len(rows):
            below = np.array(rows, np.float64, order="F")
            self._r = lapack.dtpqrt(0, min(PANEL, self.width), self._r, below, overwrite_a=True, overwrite_b=True)[0]

    def state(self) -> State:
        """Return the state of a matrix that its sketch keeps whole."""
        from scipy.linalg import norm

        values, spec = np.triu(self._r).ravel(), Spec((self.width, self.width), self.width)
        return State(spec, values, limit=0, mass=float(norm(values, check_finite=False)))
