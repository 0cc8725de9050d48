"""Inputs that look like another format, or that take a different code path once they are long."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

from schatten import InvalidInput, Sketch
from schatten_readers.inputs import read_bytes, read_object
from schatten_readers.options import Options
from schatten_readers.rows import rows_in_body
from schatten_sketches.spec import Spec
from tests.support.reading import read, read_as_suggested, saved

TEXT = Spec(keys="text")


def joined(rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize("form", ["a{0},b{0},1", '"a{0}","b{0}",1'])
@pytest.mark.parametrize("broken", [[10], [250], [250, 280], [999]])
def test_a_quote_that_is_not_closed_costs_one_line(form, broken):
    lines = ['"x,y,1' if i in broken else form.format(i) for i in range(1000)]
    found, notes = read("\n".join(lines), skip_bad_lines=True)
    assert found == [(f"a{i}", f"b{i}", 1) for i in range(1000) if i not in broken]
    assert notes.skipped == len(broken)
    with pytest.raises(InvalidInput, match=f"line {broken[0] + 1}: a quote is opened and not closed"):
        read("\n".join(lines))


def test_a_quoted_cell_may_span_lines_beside_a_bad_one():
    found, notes = read('row,col,delta\n"a\n""b""\nc","d\ne",2\nbad\nf,g,3\n', skip_bad_lines=True)
    assert (found, notes.skipped) == ([('a\n"b"\nc', "d\ne", 2), ("f", "g", 3)], 1)


@pytest.mark.parametrize("count", [10, 40])
@pytest.mark.parametrize(
    ("header", "separator", "rest"),
    [
        (["source", "target", "weight"], ",", ["text/html; charset=utf-8", 2]),
        (["source", "target"], ",", ["a;b"]),
        (["source", "target"], ";", ["a,b"]),
        (None, ",", ["text/html;charset=utf-8", 2]),
        (None, ",", ["Mozilla/5.0 (X11; Linux)"]),
        (None, ";", ["Paris, France"]),
        (None, "\t", ["shelf,12"]),
        (None, ",", ["TP|600", 1]),
        (None, ";", ["Berlin, 10000"]),
        (["source", "target"], " ", ["a,b"]),
    ],
)
def test_a_second_mark_in_every_line_is_not_the_separator(header, separator, rest, count):
    rows = [[f"u{i}", *rest] for i in range(count)]
    assert read(joined([header, *rows] if header else rows, separator))[0] == [(*row, 1)[:3] for row in rows]


@pytest.mark.parametrize(
    ("data", "readings"),
    [
        ("a;b,1\nd;e,2\n", {";": ("a", "b,1", 1), ",": ("a;b", "1", 1)}),
        ("a b|x 4\nc d|x 5\n", {"|": ("a b", "x 4", 1), "space": ("a", "b|x", 4)}),
    ],
)
def test_two_possible_separators_are_refused_and_each_can_be_chosen(data, readings):
    with pytest.raises(InvalidInput, match="can be split at") as refusal:
        read(data)
    offered = [suggestion.options["separator"] for suggestion in refusal.value.suggestions]
    assert {one: read(data, separator=one, header=False)[0][0] for one in offered} == readings


def test_quoted_names_may_stand_between_spaces():
    rows = [(f"u{i}", f"Paris {i}, France") for i in range(40)]
    assert read("".join(f'"{row}" "{col}"\n' for row, col in rows))[0] == [(*row, 1) for row in rows]


def test_a_quote_that_is_open_at_the_end_is_a_bad_line():
    with pytest.raises(InvalidInput, match="line 301: a quote is opened"):
        read("a,b\n" * 300 + 'c,"d\n')


@pytest.mark.parametrize("above", ["a;b;7\n", "a;b;7\n" * 300, "a;b;7\nrow;col;delta\n"], ids=len)
def test_a_point_that_may_group_thousands_is_refused_unless_another_number_decides(above):
    data = f"row;col;delta\n{above}c;d;1.025\n"
    with pytest.raises(InvalidInput, match="thousands or decimals"):
        read(data, skip_bad_lines=True)
    assert [read(data, decimal=mark)[0][-1][2] for mark in ".,"] == [1.025, 1025]
    assert [read(f"{data}e;f;2{mark}5\n")[0][-2][2] for mark in ".,"] == [1.025, 1025]


def test_a_decimal_comma_is_not_the_separator():
    assert read("a; b; 1,5\nc; d; 2,25\n")[0] == [("a", "b", 1.5), ("c", "d", 2.25)]


@pytest.mark.parametrize(
    ("cells", "update"),
    [
        (["u", "a;b"], ("u", "a;b", 1)),
        (["u 1", "Main St, 2\nParis, France", 3], ("u 1", "Main St, 2\nParis, France", 3)),
        (["u;v;2"], ("u", "v", 2)),
    ],
)
def test_a_workbook_keeps_its_cells_unless_each_is_a_whole_line(cells, update):
    book = openpyxl.Workbook()
    for _ in range(40):
        book.active.append(cells)
    assert read(saved(book.save))[0] == [update] * 40


@pytest.mark.parametrize("count", [20, 2000])
def test_an_open_text_file_is_read_from_its_current_position(count, tmp_path):
    rows = [(i, i + 1, 2) for i in range(count)]
    (path := tmp_path / "edges.csv").write_text("7,7,7\n" + joined(rows))
    with path.open() as file:
        next(file)
        assert read(file, Spec())[0] == rows


def test_a_binary_file_may_be_opened_as_text(tmp_path):
    np.save(path := tmp_path / "matrix.npy", 3 * np.eye(2))
    with path.open() as file:
        assert read(file, Spec())[0] == [(0, 0, 3), (1, 1, 3)]


@pytest.mark.parametrize("count", [100, 1000])
def test_a_field_that_is_left_out_has_its_default_in_a_body_of_any_length(count):
    records = [{"row": "a", "col": i} | ({} if i % 4 == 3 else {"delta": 2}) for i in range(count)]
    for some in (records, [one for one in records if "delta" in one]):
        found, notes = read("\n".join(map(json.dumps, some)), skip_bad_lines=True)
        assert (found, notes.skipped) == ([("a", str(one["col"]), one.get("delta", 1)) for one in some], 0)


@pytest.mark.parametrize("above", [[("home", "search"), ("search", "cart")], [("hub", "a"), ("hub", "b")]])
def test_an_edge_that_looks_like_a_header_drops_none_above_it(above):
    rows = [*above, ("user", "product"), ("cart", "home")]
    assert read_as_suggested(joined(rows))[0] == [(*row, 1) for row in rows]


def test_a_title_as_wide_as_the_header_must_be_confirmed():
    assert read_as_suggested("Exported by,admin\nsource,target\nadmin,db\n")[0] == [("admin", "db", 1)]


def test_an_array_that_may_list_updates_by_row_or_column_is_refused():
    assert read_as_suggested(np.array([[0, 1, 5], [2, 3, 7]]), Spec(), layout="updates")[0] == [(0, 1, 5), (2, 3, 7)]


@pytest.mark.parametrize("kind", [pa.string(), pa.string_view()], ids=str)
def test_a_missing_address_is_left_out_whatever_its_type(kind):
    senders = pa.array(["10.0.0.1", "-", None, "10.0.0.2"], kind)
    found, notes = read(pa.table({"src_ip": senders, "dst_ip": pa.array(["10.0.0.9"] * 4, kind)}), skip_bad_lines=True)
    assert ([row for row, _, _ in found], notes.keyless, notes.skipped) == (["10.0.0.1", "10.0.0.2"], 1, 1)


def test_the_base_applies_to_the_indices_of_a_row():
    body = b'{"rows": [{"indices": [1, 3], "values": [5, 6]}, [7, 8, 9]]}'
    assert rows_in_body(body, Options(Spec((None, 3), kind="rows"), base=1)).indices.tolist() == [0, 2, 0, 1, 2]


@pytest.mark.parametrize("columns", ["row:a,col:b,Time:ts", "row:a, col:b, time: TS"])
def test_a_frame_takes_the_time_that_is_named_however_it_is_spelled(columns):
    frame = pd.DataFrame({"a": [1], "b": [2], "ts": [1_700_000_000]}, pd.to_datetime(["2020-01-01"]))
    (batch,) = read_object(frame, Options(Spec(), columns=columns, timed=True))
    assert batch.times.tolist() == [1_700_000_000]


def test_one_edge_above_a_blank_line_is_not_taken_for_metis():
    assert read("1 0\n\n", Spec())[0] == [(1, 0, 1)]


def test_a_table_that_arrow_cannot_hold_is_bad_input():
    with pytest.raises(InvalidInput, match="too large"):
        Sketch().update({"row": [1, 2**70], "col": [1, 2]})


def test_a_field_that_an_access_log_lacks_is_named():
    line = '203.0.113.7 - - [14/Nov/2023:02:00:00 +0200] "GET /a HTTP/1.1" 200 5\n'
    with pytest.raises(InvalidInput, match="columns names 'remote', but no column has that name"):
        read(line, columns="row:remote,col:path", skip_bad_lines=True)


def test_a_month_or_a_day_in_capitals_is_no_zone():
    options = Options(Spec(), timed=True, time_format="%a %d-%b-%Y %H:%M %Z")
    (batch,) = read_bytes(b"row,col,time\n1,2,SAT 05-OCT-2024 02:00 CEST\n", options)
    assert batch.times.tolist() == [1_728_086_400]
