"""The fast path for the API's own JSON form gives the same results as the general readers."""

import json

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from schatten_readers.decode.keys import indexed
from schatten_readers.formats.triples import MEDIA_TYPES, plain_triples
from schatten_readers.inputs import read_bytes
from schatten_readers.options import Options
from schatten_readers.schema import Schema
from schatten_sketches.batch import NO_TIME, Updates
from schatten_sketches.spec import Spec

ODD_NAMES = ["-", "10.0.0.1", "2024-03-04", "07:30:00", "1700000000", "a=b c=d", "row", "é", "x] ", "{}", " "]
DELTAS = st.integers(-(10**7), 10**7) | st.sampled_from([0.5, -2.25, 20240304, 1_700_000_000])
INDICES = st.integers(0, 20) | st.sampled_from([2024, 1_700_000_000, 2**53 + 1, 2**63])
NAMES = st.sampled_from(ODD_NAMES) | st.text(max_size=5)


def outcome(updates, options):
    updates = indexed(updates)
    columns = [column.tolist() for column in (updates.rows, updates.cols, updates.deltas)]
    times = [NO_TIME] * len(updates) if updates.times is None else updates.times.tolist()
    return columns, times, options.notes.note, options.schema.added


def assert_read_alike(triples, spec, timed, media_type, base=None):
    def options():
        return Options(spec, base=base, timed=timed, media_type=media_type, stream=Schema())

    body = json.dumps({"updates": triples}, ensure_ascii=False).encode()
    fast_options, general_options = options(), options()
    updates = plain_triples(body, fast_options)
    if updates is not None:
        assert outcome(updates, fast_options) == outcome(*read_bytes(body, general_options), general_options)


@given(
    st.lists(st.tuples(INDICES, INDICES, DELTAS), min_size=1, max_size=4),
    st.sampled_from([Spec(), Spec(shape=(10, 10)), Spec(kind="psd")]),
    st.booleans(),
    st.sampled_from(MEDIA_TYPES),
    st.sampled_from([None, 1]),
)
def test_the_fast_path_agrees_with_the_readers_on_indices(triples, spec, timed, media_type, base):
    assert_read_alike(triples, spec, timed, media_type, base)


@given(st.lists(st.tuples(NAMES, NAMES, DELTAS), min_size=1, max_size=4), st.booleans(), st.sampled_from(MEDIA_TYPES))
@example([("2024-03-04", "07:30:00", 1)], True, "")
@example([("a", "%%MatrixMarket", 1)], False, "")
@example([("10.0.0.1", "10.0.0.2", 1), ("10.0.0.1", "-", 1)], False, "")
def test_the_fast_path_agrees_with_the_readers_on_text_keys(triples, timed, media_type):
    assert_read_alike(triples, Spec(keys="text"), timed, media_type)


def test_the_usual_bodies_take_the_fast_path():
    updates = plain_triples(b'{"updates": [[12, 34, 1], [0,5,-2.5]]}', Options(Spec()))
    assert isinstance(updates, Updates)
    assert np.array_equal([updates.rows, updates.cols, updates.deltas], [[12, 0], [34, 5], [1, -2.5]])
    named = plain_triples(b'{"updates":[["web","db",3]]}', Options(Spec(keys="text")))
    assert (named.rows.to_pylist(), named.cols.to_pylist()) == (["web"], ["db"])


@pytest.mark.parametrize(
    "option", [{"columns": "col,row,delta"}, {"layout": "dense"}, {"content_encoding": "gzip"}, {"limit": 5}]
)
def test_an_option_that_affects_the_reading_disables_the_fast_path(option):
    assert plain_triples(b'{"updates": [[1, 2, 3]]}', Options(Spec(), **option)) is None
