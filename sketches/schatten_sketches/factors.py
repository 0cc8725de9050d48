"""The result of `svd`, and its form as an .npz archive."""

import io
from typing import NamedTuple

import numpy as np

from schatten_sketches.arrays import Array, Floats


class Factors(NamedTuple):
    """A[rows][:, cols] ≈ u * s @ vt. The largest entry of each row of `vt` is positive.

    Rows and columns with no entry are left out. Whole rows are not kept, so for kind "rows" `u` and `rows` are None.
    """

    u: Floats | None
    s: Floats
    vt: Floats
    rows: Array | None
    cols: Array
    """Integers in order; or text, which is empty for a name that is not known."""

    def to_bytes(self) -> bytes:
        sink = io.BytesIO()
        np.savez(sink, **{name: one for name, one in self._asdict().items() if one is not None})
        return sink.getvalue()

    @classmethod
    def from_bytes(cls, data: bytes) -> "Factors":
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            return cls(*map(archive.get, cls._fields))
