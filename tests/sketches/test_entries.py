"""A small matrix is held as its entries, and converts to the same sketch as if it had been one from the start."""

import pickle
from collections import Counter
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from schatten import Sketch
from schatten_sketches.batch import Updates
from schatten_sketches.encoding import codec
from schatten_sketches.spec import Spec
from schatten_sketches.state import entry_limit
from tests.support import streams

SMALL = Spec(size=8)
LIMIT = entry_limit(SMALL)


state_of = partial(streams.state_of, spec=SMALL)


def updates_of(triples):
    rows, cols, deltas = np.array(triples, np.int64).reshape(-1, 3).T
    return Updates(rows.copy(), cols.copy(), deltas.astype(float))


def diagonal(start, count, delta=1.0):
    return Updates(index := np.arange(start, start + count), index, np.full(count, delta))


def as_dict(entries):
    places = zip(entries.rows.tolist(), entries.cols.tolist(), strict=True)
    return dict(zip(places, entries.deltas.tolist(), strict=True))


def test_the_default_entry_limit_is_what_fits_in_the_bytes_of_the_sketch():
    assert entry_limit(Spec()) == 393_216
    assert len(state_of(diagonal(0, LIMIT)).entries) == LIMIT
    assert state_of(diagonal(0, LIMIT + 1)).entries is None


TRIPLES = st.lists(st.tuples(st.sampled_from([0, 1, 2, 2**63 - 1]), st.integers(0, 3), st.integers(-2, 2)), max_size=30)


@given(TRIPLES, TRIPLES, st.integers(0, 16))
def test_entries_and_sketches_add_up_to_the_same_values(first, second, limit):
    a, b = (state_of(updates_of(triples), limit=limit) for triples in (first, second))
    for sign, result in ((1, a + b), (-1, a - b)):
        triples = first + [(row, col, sign * delta) for row, col, delta in second]
        expected = Counter()
        for row, col, delta in triples:
            expected[row, col] += delta
        assert np.array_equal(result.values, state_of(updates_of(triples), limit=0).values)
        assert result.entries is not None or len(expected) > limit
        for kept in (result, codec.decode_state(codec.encode(result), SMALL), pickle.loads(pickle.dumps(result))):
            assert kept.entries is None or as_dict(kept.entries) == {at: x for at, x in expected.items() if x}


@pytest.mark.parametrize("parts", [[1.0, -1.0], [0.1, 0.2, -0.3]])
def test_cancelled_entries_free_their_room(parts):
    state = state_of(diagonal(10**9, 1, 5.0))
    for turn in range(8):
        for delta in parts:
            state.absorb(diagonal(turn * LIMIT, LIMIT // 2, delta))
    assert [float(x) for x in Sketch._of(state).singular_values(2)] == [5, 0]
    assert state.entries is not None
