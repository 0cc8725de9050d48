"""JSON gives the same updates whether it is read in pieces or whole."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from schatten import InvalidInput
from schatten_readers import source
from schatten_readers.formats import json_documents
from schatten_readers.options import Options
from schatten_readers.rows import rows_in_body
from schatten_sketches.spec import Spec
from tests.support.reading import triples

FIRST, SECOND = [(0, 0, 3), (1, 2, 5)], [(3, 3, 4)]
TEXT = Spec(keys="text")


@pytest.fixture
def tiny_pieces(monkeypatch):
    monkeypatch.setattr(json_documents, "PIECE", 12)
    monkeypatch.setattr(json_documents, "SHORT", 0)


KEYS = st.text('ab",[]{}\\é', min_size=1, max_size=4) | st.integers(0, 9)


@settings(max_examples=400)
@given(
    updates=st.lists(st.tuples(KEYS, KEYS, st.integers(-9, 9)), max_size=8),
    form=st.sampled_from(["updates", "list", "columns"]),
    indent=st.sampled_from([None, 1]),
    at=st.integers(0, 999),
    junk=st.sampled_from(["", "", ",", "]", "}", '"', "[", "1", ",]"]),
    cut=st.integers(0, 1),
)
def test_json_read_in_pieces_equals_json_read_whole(updates, form, indent, at, junk, cut):
    def read(**sizes):
        with pytest.MonkeyPatch.context() as patch:
            for name, size in sizes.items():
                patch.setattr(json_documents, name, size)
            try:
                return triples(text, TEXT, media_type="application/json")
            except InvalidInput:
                return None

    columns = {name: [update[i] for update in updates] for i, name in enumerate(("rows", "cols", "deltas"))}
    text = json.dumps({"updates": {"updates": updates}, "list": updates, "columns": columns}[form], indent=indent)
    assert read(PIECE=9, SHORT=0) == [(str(i), str(j), x) for i, j, x in updates]
    at %= len(text)
    text = text[:at] + junk + text[at + cut :]
    assert read(PIECE=9, SHORT=0) == read()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"updates": [\n[0,0,1],[0,0,1],[0,0,1],\n[0,0,1],[0,0 1]]}', "line 3, column 14"),
        ('{"updates": [[0,0,1],[0,0,1],[0,0,1],[0,0,1],[0,0', "line 1, column 50"),
        ('{"updates": [[0,0,1],[0,0,1],[0,0,1],[0,0,1],[0,9,1]]}', r"updates\[4\]: col 9"),
        ('{"rows": [0,0,0,0,0,0,0,0,0,0], "cols": [0,0,0,0,0,0,0,0,0]}', "cols ends after 9"),
        ('{"updates": [], "\\u001b": 5}', r"unknown field '\\x1b'"),
    ],
)
def test_an_error_in_a_late_piece_reports_its_position(tiny_pieces, text, message):
    with pytest.raises(InvalidInput, match=message):
        triples(text)


def test_json_lines_are_recognised_when_the_first_is_very_long():
    lines = [{"user": i, "item": j, "rating": x, "text": "[sic] " * source.HEAD} for i, j, x in FIRST]
    assert triples("\n".join(map(json.dumps, lines))) == FIRST
    with pytest.raises(InvalidInput, match="unknown field 'name'"):
        triples(json.dumps({"name": "a", "updates": FIRST * source.HEAD}))


def test_whole_rows_are_read_in_pieces(tiny_pieces):
    listed = [[1, 2, 3]] * 3 + [{"indices": [2], "values": [4]}]
    rows = rows_in_body(json.dumps({"rows": listed}).encode(), Options(Spec(kind="rows")))
    assert (rows.starts.tolist(), rows.indices.tolist()) == ([0, 3, 6, 9, 10], [0, 1, 2] * 3 + [2])
    with pytest.raises(InvalidInput, match=r"rows\[4\], position 1"):
        rows_in_body(json.dumps({"rows": [*listed, [1, None]]}).encode(), Options(Spec(kind="rows")))
