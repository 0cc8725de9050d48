"""`where` and `select`."""

import csv
import io
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from schatten import InvalidInput, Sketch, scan
from schatten_readers import sql
from schatten_readers.inputs import read_bytes
from schatten_readers.options import Options
from schatten_sketches.spec import Spec
from tests.support.reading import parquet, read, saved

RECORDS = [
    {"src": "10.0.0.1", "dst": "web", "port": 22, "status": 401, "n": 3, "path": "/a.css"},
    {"src": "10.0.0.2", "dst": "web", "port": 443, "status": 200, "n": 10.5, "path": "/b"},
    {"src": "10.0.1.9", "dst": "db", "port": 9, "status": 500, "n": 1, "path": "/c"},
]
FORMATS = {
    "csv": lambda records: pd.DataFrame(records).to_csv(index=False),
    "German csv": lambda records: pd.DataFrame(records).to_csv(index=False, sep=";", decimal=","),
    "JSON Lines": lambda records: "".join(json.dumps(record) + "\n" for record in records),
    "JSON": json.dumps,
    "key=value": lambda records: "".join(" ".join(f"{k}={x}" for k, x in one.items()) + "\n" for one in records),
    "Parquet": lambda records: parquet(pa.Table.from_pylist(records)),
    "pandas": pd.DataFrame,
    "list": list,
}
KEYS = "src as row, dst as col"


@pytest.mark.parametrize("repeats", [1, 300])
@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_same_result(name, repeats):
    select = r"regexp_replace(src, '\d+$', '0/24') as row, dst || ':' || port as col, 2 * n as delta"
    found, notes = read(FORMATS[name](RECORDS * repeats), where="status >= 400 or n > 10.25", select=select)
    assert found == [("10.0.0.0/24", "web:22", 6), ("10.0.0.0/24", "web:443", 21), ("10.0.1.0/24", "db:9", 2)] * repeats
    found, notes = read(FORMATS[name](RECORDS * repeats), where="path not like '%.css'", columns="row:src,col:port")
    assert (found, notes.filtered, notes.note) == (
        [("10.0.0.2", "443", 1), ("10.0.1.9", "9", 1)] * repeats,
        repeats,
        "",
    )


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ("port > n", [0, 1, 2]),
        ("n = 10 or n = 11", []),
        ("status in (200, 500)", [1, 2]),
        ("status like '4%' and status > 400", [0]),
        ("coalesce(n, 0) between 2 and 11", [0, 1]),
        ("port & 1 = 1", [1, 2]),
        ("dst < 'e' and src < dst", [2]),
    ],
)
def test_a_field_of_text_is_a_number_just_where_it_is_used_as_one(where, kept):
    found, _ = read(FORMATS["csv"](RECORDS), where=where, select=KEYS)
    assert found == [(RECORDS[i]["src"], RECORDS[i]["dst"], 1) for i in kept]


@settings(max_examples=40)
@given(st.lists(st.sampled_from(["7", "007", "2.5", "-3", "1e2", "x", "", "9" * 20]), min_size=1, max_size=8))
def test_a_record_gives_the_same_result_whatever_is_beside_it(cells):
    def outcome(some):
        csv.writer(body := io.StringIO()).writerows([["k", "v"], *(["a", cell] for cell in some)])
        found, notes = read(body.getvalue(), where="v > 0", select="v as row, v + 1 as col", skip_bad_lines=True)
        return found, notes.skipped, notes.filtered

    found, skipped, filtered = zip(*(outcome([cell]) for cell in cells), strict=True)
    assert outcome(cells) == ([one for some in found for one in some], sum(skipped), sum(filtered))


def test_a_record_that_fails_the_condition_is_no_bad_line():
    data = '{"type": "stats"}\n' * 300 + '{"type": "flow", "src": "a", "dst": "b", "bytes": "n/a"}\n'
    assert read(data, where="type = 'flow'", columns="row:src,col:dst")[0] == [("a", "b", 1)]
    assert read("src,dst,weight\na,b,n/a\nc,d,2\n", where="src <> 'a'")[0] == [("c", "d", 2)]


@pytest.mark.parametrize(
    ("where", "kept"), [("note <> 'x'", "ac"), ("note = ''", "a"), ("note is null", "a"), ("coalesce(n, 7) > 5", "a")]
)
def test_an_empty_cell_is_text_unless_it_is_asked_for_a_value(where, kept):
    found, _ = read("src,dst,note,n\na,z,,\nb,z,x,1\nc,z,y,2\n", where=where, select=KEYS)
    assert "".join(row for row, _, _ in found) == kept


def test_a_list_in_json_is_text():
    data = FORMATS["JSON Lines"]([{"src": "a", "dst": "b", "s": value} for value in (["x"], 404, ["y"])])
    assert len(read(data, where="s >= 400", select=KEYS, skip_bad_lines=True)[0]) == 1
    assert len(read(data, where="list_contains(s::varchar[], 'x')", select=KEYS, skip_bad_lines=True)[0]) == 1


def test_a_record_that_cannot_be_evaluated_is_a_bad_line():
    with pytest.raises(InvalidInput, match="line 3: 'n' is used as a number, but is 'many'"):
        read("src,dst,n\na,b,2\nc,d,many\n", where="n > 1", select=KEYS)


def test_columns_with_no_names_and_groups_of_a_pattern_are_fields():
    assert read("1 2 3 4\n", Spec(), select="column1 as row, column0 as col, column3 / 2 as delta")[0] == [(2, 1, 2)]
    pattern = r"(?P<who>\w+) got (?P<code>\d+)"
    assert read("ann got 404\nbob got 200\n", pattern=pattern, where="code > 399", select="who row, code col")[0] == [
        ("ann", "404", 1)
    ]


def test_an_access_log_keeps_its_time_and_its_dashes():
    line = '192.0.2.1 - - [04/Mar/2024:07:30:00 +0000] "{}" {} {}\n'
    data = (
        line.format("GET /a HTTP/1.1", 404, "-") + line.format("GET /a HTTP/1.1", 500, 7) + line.format("junk", 400, 1)
    )
    (window,) = scan(io.StringIO(data), "1h", where="status >= 400", select="client row, path col, bytes * 8 delta")
    assert (window["start"], window["updates"], float(window["top"])) == ("2024-03-04T07:00:00Z", 2, pytest.approx(56))


def test_sequences_and_vectors_can_be_filtered():
    (sketch := Sketch()).update([0, 1], [0, 1], [3, 4], where="delta > 3")
    (vectors := Sketch((None, 2), kind="rows")).append_rows(
        pa.table({"lang": ["en", "de"], "v": [[3.0, 4.0], [1.0, 0.0]]}), where="lang = 'en'"
    )
    assert [float(one.schatten(2)) for one in (sketch, vectors)] == pytest.approx([4, 5])
    with pytest.raises(InvalidInput, match="where needs records with fields"):
        read(saved(np.save, np.eye(4)), Spec(), where="true")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"where": "status >"}, "syntax error"),
        ({"where": "statsu > 3"}, "no column has that name"),
        ({"where": "n + 1"}, "true or false"),
        ({"where": "true union select 1"}, "no more of a query"),
        ({"where": "true; select 1"}, "no more of a query"),
        ({"where": "exists (from read_text('pyproject.toml'))"}, "subquery"),
        ({"where": "current_setting('threads') = 1"}, "cannot call"),
        ({"where": "now() is null or random() > 0"}, "cannot call"),
        ({"where": "list_sum([sum(n)]) > 0"}, "cannot call"),
        ({"where": "row_number() over () = 1"}, "window"),
        ({"where": "lowr(src) = 'a'"}, "not a function"),
        ({"where": "regexp_matches(path, '(')"}, "missing"),
        ({"select": "src as row"}, "must name row and col"),
        ({"select": "src as row, [dst] as col"}, "one value"),
        ({"select": KEYS, "columns": "row:src,col:dst"}, "cannot go with columns"),
    ],
)
def test_a_wrong_expression_is_refused_even_where_bad_lines_are_skipped(options, cause):
    with pytest.raises(InvalidInput, match=cause):
        read(FORMATS["csv"](RECORDS), **{"select": KEYS} | options, skip_bad_lines=True)


def test_a_field_that_no_record_has_is_named():
    data = FORMATS["JSON Lines"](RECORDS)
    assert read(data, where="statsu > 3", select=KEYS)[1].note == "no record has a value for 'statsu'"
    with pytest.raises(InvalidInput, match="no record has a value for 'statsu'"):
        read(io.StringIO(data), where="statsu > 3", select=KEYS)


@pytest.mark.parametrize(
    ("where", "limit"),
    [("len(range(2000000000 + port)) > 0", "MiB"), ("levenshtein(repeat(src, 99999), repeat(dst, 999999)) > 0", " s ")],
)
def test_an_expression_is_stopped_at_its_limits_and_the_next_one_works(where, limit, monkeypatch):
    data = FORMATS["csv"](RECORDS)
    read(data, where="true", select=KEYS)
    with monkeypatch.context() as patch:
        patch.setattr(sql, *(("MEMORY", 400 << 20) if limit == "MiB" else ("SECONDS", 1)))
        with pytest.raises(InvalidInput, match=f"limit of .*{limit}"):
            read(data, where=where, select=KEYS)
    assert len(read(data, where="true", select=KEYS)[0]) == 3


@pytest.mark.parametrize("where", [None, "src > 0"])
def test_a_selected_key_is_not_taken_for_the_time(where):
    data = "src,dst\n" + "".join(f"{1_600_000_000 + n},{n}\n" for n in range(20))
    (batch,) = read_bytes(data.encode(), Options(Spec(), select=KEYS, where=where, timed=True))
    assert (len(batch), batch.times) == (20, None)


def test_a_list_in_a_field_does_not_decide_the_decimal_mark():
    data = "src\tdst\tports\tamount\na\tb\t22,80\t1.250\na\tc\t22,80\t1.5\n"
    found, _ = read(data, where="ports like '22%'", select=f"{KEYS}, amount as delta")
    assert found == [("a", "b", 1.25), ("a", "c", 1.5)]
