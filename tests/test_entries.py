"""A small matrix is held as its entries, and becomes the very sketch that it would always have been."""

import base64
import json
import pickle
import struct
import zlib
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from schatten import InvalidInput, Sketch
from sketches import codec
from sketches.batch import Updates
from sketches.spec import Spec
from sketches.state import State, entry_limit
from tests.matrices import sketch_only, stream
from tests.processes import Service, problem

SMALL = Spec(size=8)
LIMIT = entry_limit(SMALL)


def updates_of(triples):
    rows, cols, deltas = np.array(triples, np.int64).reshape(-1, 3).T
    return Updates(rows.copy(), cols.copy(), deltas.astype(float))


def diagonal(start, count, delta=1.0):
    return Updates(index := np.arange(start, start + count), index, np.full(count, delta))


def state_of(*batches, limit=None):
    state = State.zero(SMALL, limit)
    for batch in batches:
        state.absorb(batch)
    return state


def as_dict(entries):
    places = zip(entries.rows.tolist(), entries.cols.tolist(), strict=True)
    return dict(zip(places, entries.deltas.tolist(), strict=True))


def test_the_limit_is_the_room_of_the_sketch():
    assert entry_limit(Spec()) == 393_216
    assert len(state_of(diagonal(0, LIMIT)).entries) == LIMIT
    assert state_of(diagonal(0, LIMIT + 1)).entries is None


TRIPLES = st.lists(st.tuples(st.sampled_from([0, 1, 2, 2**63 - 1]), st.integers(0, 3), st.integers(-2, 2)), max_size=30)


@given(TRIPLES, TRIPLES, st.integers(0, 16))
def test_either_form_gives_the_same_sketch(first, second, limit):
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


@pytest.mark.parametrize("spec", [{}, {"kind": "psd"}, {"kind": "sparse"}, {"symmetric": True}])
@pytest.mark.parametrize("count", [500, 50_000])
def test_a_file_of_values_does_not_show_the_form(spec, count, rng):
    columns, small, sketch = stream(count, rng), Sketch(size=64, **spec), sketch_only(size=64, **spec)
    for target in (small, sketch):
        target.update(*columns)
    assert np.array_equal(Sketch.from_bytes(small.to_bytes("values"))._state.values, sketch._state.values)
    assert (small.to_bytes() == small.to_bytes("values")) == (count == 50_000)


def test_a_file_keeps_a_matrix_exact_whatever_the_order(rng):
    rows, cols, deltas = stream(300, rng)
    forward, backward = Sketch(size=64), Sketch(size=64)
    forward.update(rows, cols, deltas)
    backward.update(rows[::-1], cols[::-1], deltas[::-1])
    assert forward.to_bytes() == backward.to_bytes()
    assert Sketch.from_bytes(forward.to_bytes()).schatten(1).method == "exact"
    assert Sketch.from_bytes(forward.to_bytes("values")).schatten(1).method == "spectrum"
    with pytest.raises(InvalidInput, match="detail must be"):
        forward.to_bytes("all")


def with_column(data, name, column):
    """The file with other entries in its header, and a checksum that is right."""
    end = 16 + struct.unpack_from("<I", data, 12)[0]
    header = json.loads(data[16:end])
    header["entries"][name] = base64.b64encode(np.array(column).tobytes()).decode()
    text = json.dumps(header).encode()
    body = data[:12] + struct.pack("<I", len(text)) + text + data[end:-4]
    return body + struct.pack("<I", zlib.crc32(body))


@pytest.mark.parametrize(
    ("name", "column", "cause"),
    [
        ("values", [3.0, 4.000001], "do not give its values"),
        ("cols", [1, 3], "do not give its values"),
        ("values", [3.0, np.nan], "not finite"),
        ("rows", [2, 1], "not in order"),
        ("rows", [1, 1000], "outside the shape"),
        ("rows", [1], "differ in length"),
    ],
)
def test_entries_that_do_not_give_the_values_are_refused(name, column, cause):
    (sketch := Sketch((1000, 1000), 16)).update([1, 2], [1, 2], [3, 4])
    assert float(Sketch.from_bytes(with_column(sketch.to_bytes(), "values", [3.0, 4.0])).schatten(2)) == 5
    with pytest.raises(InvalidInput, match=cause):
        Sketch.from_bytes(with_column(sketch.to_bytes(), name, column))


def test_every_way_into_the_service_keeps_a_matrix_exact(service):
    matrix, local = service.create(keys="text"), Sketch(keys="text")
    matrix.update(["ann"], ["bob"], [3])
    local.update(["bob"], ["cy"], [4])
    matrix.merge(local)
    before = matrix.copy(matrix.name + "-before")
    with matrix.edge() as edge:
        edge.update(["cy"], ["ann"], [5])
    assert [str(x) for x in matrix.singular_values(3)] == ["5 (exact)", "4 (exact)", "3 (exact)"]
    assert [str(x.schatten(1)) for x in (matrix.minus(before), matrix.export())] == ["5 (exact)", "12 (exact)"]
    assert matrix.export("values").schatten(1).method == matrix.schatten(1, method="spectrum").method == "spectrum"
    assert "detail" in problem(service.get(matrix, "sketch", detail="all"), 422)


def test_entries_stay_behind_if_they_make_a_body_too_large(tmp_path):
    (sketch := Sketch(size=8)).update(np.arange(LIMIT), 0)
    with Service(tmp_path, workers=1, max_body=len(sketch.to_bytes("values")) + 100) as service:
        (matrix := service.create(size=8)).merge(sketch)
        assert np.array_equal(matrix.export()._state.values, sketch._state.values)
