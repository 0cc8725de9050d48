"""Batches as bytes."""

from collections import Counter
from dataclasses import replace
from itertools import chain

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from schatten_readers.decode.keys import indexed
from schatten_readers.objects import read_columns
from schatten_readers.options import Options
from schatten_sketches import hashing
from schatten_sketches.batch import Rows, Updates
from schatten_sketches.encoding import codec
from schatten_sketches.spec import Spec
from schatten_sketches.state import State
from schatten_sketches.timeline.windows import Slot


@given(st.sampled_from([5, 70_000, 2**40]), st.sampled_from([1.0, 200.0, 0.5, 0.1, 1e100]), st.integers(0, 600))
def test_the_codec_loses_nothing(most, delta, count):
    updates = Updates(np.arange(count) + most, np.arange(count), np.r_[np.ones(count), delta][1:])
    ((_, decoded),) = codec.decode(codec.encode(codec.narrowed(updates)) * 2, Spec())
    for name in ("rows", "cols", "deltas"):
        assert getattr(decoded, name).tolist() == 2 * getattr(updates, name).tolist()


def test_the_codec_joins_rows_of_the_same_layout_and_sign():
    dense, sparse = Rows(np.array([[1.0, 2]])), Rows(np.array([3.0, 4]), np.array([0, 0, 2]), np.array([7, 9]))
    parts = [dense, sparse, replace(dense, sign=-1), Rows(np.ones((1, 3)))]
    joined = [rows for _, rows in codec.decode(b"".join(map(codec.encode, parts * 50)), Spec(kind="rows"))]
    assert [(len(rows), rows.sign) for rows in joined] == [(50, 1), (100, 1), (50, -1), (50, 1)]
    assert (joined[1].starts[:5].tolist(), joined[1].indices[:4].tolist()) == ([0, 0, 2, 2, 4], [7, 9, 7, 9])


def split(data, size):
    return [span.cut_from(data) for span in codec.spans(data, size, windows=100)]


@pytest.mark.parametrize("kind", ["general", "rows"])
def test_a_large_batch_travels_in_pieces(kind, rng):
    a = rng.integers(0, 5, (1_000_000, 3))
    batch = Rows(1.0 * a) if kind == "rows" else Updates(*a.T)
    whole, joined = (State.zero(Spec(size=8, kind=kind)) for _ in range(2))
    whole.absorb(batch)
    pieces = split(codec.encode_parts([(Slot(3), batch[:10]), (Slot(4), batch[10:])]), 9_000_000)
    counts = Counter()
    for slot, part in chain.from_iterable(codec.decode(piece, whole.spec) for piece in pieces):
        joined.absorb(part)
        counts[slot.window] += len(part)
    assert (len(pieces), counts) == (3, {3: 10, 4: 999_990})
    assert max(map(len, pieces)) <= 9_000_000
    assert joined.values.tolist() == whole.values.tolist()


@pytest.mark.parametrize("keys", [3, 30_000, 10**9])
def test_names_survive_sections_and_repeats(keys, rng):
    rows, cols = ([f"{key}" + "é" * (key % 9) for key in side] for side in rng.integers(0, keys, (2, 70_000)).tolist())
    spec = Spec(keys="text")
    updates = indexed(read_columns(rows, cols, None, Options(spec)))
    decoded = Updates.join([part for piece in split(codec.encode(updates), 1) for _, part in codec.decode(piece, spec)])
    assert [names.texts() for names in decoded.names] == [rows, cols]
    assert (decoded.rows.tolist(), decoded.cols.tolist()) == (updates.rows.tolist(), updates.cols.tolist())


@pytest.mark.parametrize(("keys", "most_bytes"), [(300, 6), (10**9, 17)])
def test_entries_take_a_table_of_their_text_keys_if_that_is_shorter(keys, most_bytes, rng):
    rows, cols = hashing.draws(np.uint64(1), rng.integers(0, keys, 300_000).astype(np.uint64)).reshape(2, -1) >> 1
    state = State.zero(Spec(keys="text"))
    state.absorb(Updates(rows.astype(np.int64), cols.astype(np.int64), np.ones(len(rows))))
    data = codec.encode(state)
    entries, decoded = state.entries, codec.decode_state(data, state.spec).entries
    assert len(entries) > 2 * codec.NAMED_SECTION
    assert all(np.array_equal(getattr(decoded, name), getattr(entries, name)) for name in ("rows", "cols", "deltas"))
    assert len(data) < (most_bytes + 0.1) * len(entries)
