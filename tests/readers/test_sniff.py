"""A reading is a plain value, and decoding needs nothing else."""

import pytest

from schatten_readers.formats.table import TextTable
from schatten_readers.options import Options
from schatten_readers.reading import Reading
from schatten_readers.sniff.layout import sniff_text
from schatten_readers.text import Chunk
from schatten_sketches.spec import Spec


@pytest.mark.parametrize(
    ("start", "later", "folders"),
    [
        ("weight;dst;src\n1,5;1;2\n", "1.000,5;4;3\n", ()),
        ("# a comment\n1 2 0.5\n", "3\t4  1000.5\n", ()),
        ("1::2::3\n", "3::4::1000.5\n", ()),
        ("1 2 {'weight': 3}\n", "3 4 {'weight': 1000.5}\n", ()),
        ("src,dst\n1,2\n", "3,4\n", (("weight", "1000.5"),)),
    ],
)
def test_a_stored_reading_decodes_later_lines(start, later, folders):
    stored = sniff_text(Chunk(1, start.encode()), Options(Spec(), partition=folders)).reading.to_json()
    (piece,) = TextTable(Reading.from_json(stored), Options(Spec())).pieces(Chunk(1, later.encode()))
    assert (piece.rows.tolist(), piece.cols.tolist(), piece.deltas.tolist()) == ([3], [4], [1000.5])
