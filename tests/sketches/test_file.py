"""The sketch file, with and without entries."""

import base64
import json
import struct
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from schatten import InvalidInput, Sketch
from tests.support.matrices import sketch_only, sketched, stream


@pytest.mark.parametrize("spec", [{}, {"kind": "psd"}, {"kind": "sparse"}, {"symmetric": True}])
@pytest.mark.parametrize("count", [500, 50_000])
def test_a_file_has_the_same_values_whether_written_from_entries_or_a_sketch(spec, count, rng):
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


@given(st.data())
def test_any_damage_to_a_file_is_refused(data):
    whole = sketched(([1], [2], [3]), shape=(3, 3)).to_bytes()
    at = data.draw(st.integers(0, len(whole) - 1))
    flipped = whole[:at] + bytes([whole[at] ^ 1 << data.draw(st.integers(0, 7))]) + whole[at + 1 :]
    for damaged in (flipped, whole[:at], whole + b"\0"):
        with pytest.raises(InvalidInput):
            Sketch.from_bytes(damaged)
