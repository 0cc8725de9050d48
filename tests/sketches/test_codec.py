"""Batches as bytes."""

from dataclasses import replace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sketches import codec
from sketches.batch import Rows, Updates
from sketches.spec import Spec


@given(st.sampled_from([5, 70_000, 2**40]), st.sampled_from([1.0, 200.0, 0.5, 0.1, 1e100]), st.integers(0, 600))
def test_the_codec_loses_nothing(most, delta, count):
    updates = Updates(np.arange(count) + most, np.arange(count), np.r_[np.ones(count), delta][1:])
    ((_, decoded),) = codec.decode(codec.encode(codec.narrowed(updates)) * 2, Spec())
    for name in ("rows", "cols", "deltas"):
        assert getattr(decoded, name).tolist() == 2 * getattr(updates, name).tolist()


def test_the_codec_joins_rows_of_a_kind():
    dense, sparse = Rows(np.array([[1.0, 2]])), Rows(np.array([3.0, 4]), np.array([0, 0, 2]), np.array([7, 9]))
    parts = [dense, sparse, replace(dense, sign=-1), Rows(np.ones((1, 3)))]
    joined = [rows for _, rows in codec.decode(b"".join(map(codec.encode, parts * 50)), Spec(kind="rows"))]
    assert [(len(rows), rows.sign) for rows in joined] == [(50, 1), (100, 1), (50, -1), (50, 1)]
    assert (joined[1].starts[:5].tolist(), joined[1].indices[:4].tolist()) == ([0, 0, 2, 2, 4], [7, 9, 7, 9])
