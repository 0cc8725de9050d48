"""A batch whose repeated pairs were added up gives the same state as the batch itself."""

import numpy as np
import pyarrow as pa
import pytest

from schatten_readers.decode.keys import indexed
from schatten_sketches.batch import Updates
from schatten_sketches.encoding import codec
from schatten_sketches.spec import Spec
from schatten_sketches.state import State
from schatten_sketches.state.condensing import condensed


def summed(parts, spec, limit):
    state = State.zero(spec, limit, is_window=True)
    for _, part in codec.decode(b"".join(map(codec.encode, parts)), spec):
        state.absorb(part.under(limit, is_window=True) if isinstance(part, State) else part)
    return state.at_rest()


@pytest.mark.parametrize("limit", [0, 100_000])
@pytest.mark.parametrize("spec", [{}, {"symmetric": True}, {"keys": "text"}, {"kind": "sparse"}], ids=str)
def test_sums_counts_and_names_are_kept(spec, limit, rng):
    spec, (rows, cols) = Spec(size=64, **spec), (300 * rng.random((2, 50_000)) ** 4).astype(np.int64)
    keys = [pa.array(side).cast(pa.large_string()) if spec.keys == "text" else side for side in (rows, cols)]
    batch = indexed(Updates(*keys, rng.integers(-3, 2000, len(rows)) * rng.choice([1.0, 1.0, -1.0], len(rows))))
    parts = condensed(batch, spec)
    assert len(parts[0]) < len(batch) * 0.6
    whole, short = summed([batch], spec, limit), summed(parts, spec, limit)
    assert np.array_equal(short.values, whole.values)
    assert (short.updates, short.mass, short.rounding) == (whole.updates, whole.mass, 0)
    assert short.keys_of(0, batch.rows[rows == 0][:1]) == ["0" if spec.keys == "text" else 0]


@pytest.mark.parametrize("last", [0.5, 2.0**53])
def test_deltas_whose_sum_would_round_are_left_alone(last):
    deltas = np.r_[np.ones(20_000), last]
    batch = Updates(*np.zeros((2, len(deltas)), np.int64), deltas)
    assert np.array_equal(condensed(batch, Spec())[0].deltas, deltas)


def test_a_batch_with_few_repeats_is_left_alone():
    batch = Updates(np.arange(20_000), np.arange(20_000), np.ones(20_000))
    assert condensed(batch, Spec()) == [batch]
