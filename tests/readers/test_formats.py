"""Every way of saving a matrix gives that matrix, or a message that names the cause and the place."""

import bz2
import gzip
import io
import json
import lzma

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from schatten import InvalidInput, Sketch, TooLarge
from schatten_readers import text
from schatten_readers.inputs import read_object
from schatten_readers.options import Options
from schatten_sketches.spec import Spec
from tests.support.processes import arrow
from tests.support.reading import dense, feather, saved, triples, zipped

A = np.array([[0, 1.5, 0, 0], [0, 0, 0, -2], [7, 0, 0.25, 0], [0, 0, 0, 0]])
ROWS, COLS = A.nonzero()
FRAME = pd.DataFrame({"source": ROWS, "target": COLS, "weight": A[ROWS, COLS]})
CSV = "0,1,1.5\n1,3,-2\n2,0,7\n2,2,0.25\n"
BANNER = "%%MatrixMarket matrix coordinate real general\n"


FORMS = {
    "csv": CSV,
    "a hint for Excel": "sep=,\n" + CSV,
    "snap": "# Directed graph\n# Nodes: 4 Edges: 4\n# FromNodeId\tToNodeId\tWeight\r\n" + CSV.replace(",", "\t"),
    "header in a comment": "# weight, target, source\n1.5,1,0\n-2,3,1\n7,0,2\n0.25,2,2\n",
    "pandas": FRAME.to_csv(),
    "pandas, unnamed": FRAME.set_axis([0, 1, 2], axis=1).to_csv(),
    "pandas, German": FRAME.to_csv(sep=";", decimal=",", index=False),
    "R write.table": '"i" "j" "x"\n"1" 0 1 1.5\n"2" 1 3 -2\n"3" 2 0 7\n"4" 2 2 0.25\n',
    "R write.csv": '"","from","to","value"\n"1",0,1,1.5\n"2",1,3,-2\n"3",2,0,7\n"4",2,2,0.25\n',
    "savetxt": saved(np.savetxt, FRAME.to_numpy()),
    "x, y, z": "x,y,z\n" + CSV,
    "ratings": "userId,movieId,rating,timestamp\n" + CSV.replace("\n", ",964982703\n"),
    "an id first": "id,source,target,weight\n" + "".join(f"9,{line}\n" for line in CSV.split()),
    "a note with a line break": "row,col,delta,note\n" + CSV.replace("\n", ',"a,\n""b"""\n'),
    "Excel": (
        "\ufeffsep=;\r\nExport;;;\r\n;;;\r\nRow;Col;Delta;\r\n0;1;1,5;\r\n1;3;−2;\r\n;;;\r\n2;0;7;\r\n2;2;0,25;\r\n\x1a"
    ),
    "quoted decimal commas": '0,1,"1,5"\n1,3,-2\n2,0,7\n2,2,"0,25"\n',
    "spaces after commas": CSV.replace(",", ", "),
    "ragged spaces": " 0  1\t1.5 \n1 3 -2\n# so far\n\n2 0 +7\n2 2 2.5D-1",
    "two files joined": "row,col,delta\n0,1,1.5\n1,3,-2\nrow,col,delta\n2,0,7\n2,2,0.25\n",
    "a title in a code page": "Größe\nrow,col,delta\n".encode("cp1252") + CSV.encode(),
    "utf-16 unmarked": CSV.encode("utf-16-be"),
    "utf-32": CSV.encode("utf-32"),
    "json": json.dumps({"updates": FRAME.to_numpy().tolist()}, indent=2).encode("utf-16"),
    "json columns": json.dumps({"rows": ROWS.tolist(), "cols": COLS.tolist(), "deltas": A[ROWS, COLS].tolist()}),
    "json records": FRAME.to_json(orient="records"),
    "json lines": FRAME.to_json(orient="records", lines=True),
    "arrow": arrow(ROWS.astype(np.uint8), COLS.astype(float), A[ROWS, COLS].astype(np.float32)),
    "feather": saved(feather, FRAME.assign(seen=pd.Timestamp(0))),
    "parquet": saved(FRAME.set_axis([5, 9, 2, 1]).to_parquet),
    "gzipped parquet": gzip.compress(saved(FRAME.to_parquet)),
    "two gzip members": gzip.compress(CSV[:11].encode()) + gzip.compress(CSV[11:].encode()),
    "bzip2": bz2.compress(CSV.encode()),
    "zstd": pa.compress(CSV.encode(), "zstd", asbytes=True),
    "xz": lzma.compress(CSV.encode()),
    "zip": zipped(edges=CSV),
    "mtx": saved(scipy.io.mmwrite, sp.coo_array(A)),
    "mtx array": saved(scipy.io.mmwrite, A),
    "npy": saved(np.save, A.astype(">f4")),
    "npy, Fortran": saved(np.save, np.asfortranarray(A)),
    "npy records": saved(np.save, FRAME.to_records(index=False)),
    "npz columns": saved(np.savez, row=ROWS, col=COLS, data=A[ROWS, COLS]),
    **{f"npz {form}": saved(sp.save_npz, sp.coo_array(A).asformat(form)) for form in ("coo", "csr", "csc")},
}


@pytest.mark.parametrize("form", FORMS)
def test_every_file_format_gives_the_same_matrix(form, tmp_path):
    data = FORMS[form].encode() if isinstance(FORMS[form], str) else FORMS[form]
    assert np.array_equal(dense(triples(data, limit=10**6)), A)
    (tmp_path / "file").write_bytes(data)
    sketch = Sketch((4, 4))
    sketch.update(tmp_path / "file")
    assert np.array_equal(sketch._state.values, A.ravel())


@pytest.mark.parametrize(
    "source",
    [
        A,
        sp.csr_matrix(A),
        FRAME.assign(note=[1, "a", None, 2.5]),
        pa.table(FRAME),
        FRAME.to_dict("list"),
        io.StringIO(CSV),
    ],
    ids=type,
)
def test_every_object_in_memory_gives_the_same_matrix(source):
    sketch = Sketch((4, 4))
    sketch.update(source)
    assert np.array_equal(sketch._state.values, A.ravel())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([pd.DataFrame(np.eye(3))], "layout=dense"),
        ([FRAME.assign(weight=pd.Timedelta(1, "s"))], "not a finite real"),
        ([FRAME.groupby(["source", "target"]).weight.sum()], "reset_index"),
        ([[0, 1], [0, 1], np.ma.array([3, 4], mask=[0, 1])], "masked"),
        ([np.ma.masked_less(A, 0)], "masked"),
    ],
)
def test_objects_that_would_be_misread_are_refused(arguments, message):
    with pytest.raises(InvalidInput, match=message):
        Sketch((4, 4)).update(*arguments)


@pytest.mark.parametrize("symmetry", ["symmetric", "skew-symmetric"])
@pytest.mark.parametrize("form", [np.array, sp.coo_array])
def test_a_matrix_market_triangle_is_mirrored(symmetry, form):
    full = A + A.T if symmetry == "symmetric" else A - A.T
    data = saved(scipy.io.mmwrite, form(full), symmetry=symmetry)
    assert np.array_equal(dense(triples(data)), full)
    if symmetry == "symmetric":
        sketch = Sketch((4, 4), symmetric=True)
        sketch.update(io.BytesIO(data))
        assert np.array_equal(sketch._state.values, full.ravel())


@pytest.mark.parametrize(
    ("data", "options", "expected"),
    [
        ("1,2\n", {"base": 1}, [(0, 1, 1)]),
        ("9,0,1,1700000000\n", {"columns": "-,col,row,delta"}, [(1, 0, 1.7e9)]),
        ("source,target,time\n0,1,17\n", {}, [(0, 1, 1)]),
        ("# src dst unixts\n0 1 1700000000\n", {}, [(0, 1, 1)]),
        ("id,source,target\n3,0,1\n", {}, [(0, 1, 1)]),
        ('0,1,"1,234.5"\n0,1,"1,234"\n', {}, [(0, 1, 1234.5), (0, 1, 1234)]),
        ("0;1;1,234\n0;1;2,5\n", {}, [(0, 1, 1.234), (0, 1, 2.5)]),
        (saved(np.save, np.array([[0, 1, 5], [2, 2, 6]])), {"columns": "row,col,delta"}, [(0, 1, 5), (2, 2, 6)]),
        ("weight,target,source\n2,1,0", {}, [(0, 1, 2)]),
        ("", {}, []),
        ("row,col,delta\n", {}, []),
    ],
)
def test_headers_and_options_give_the_expected_updates(data, options, expected):
    assert triples(data, **options) == expected


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        ("007,7,2\n#tag,New York,1\n", [("007", "7", 2), ("#tag", "New York", 1)]),
        ("# calls\ncaller;callee;minutes\nzoë; 東京 ;2,5\n", [("zoë", "東京", 2.5)]),
        ("src_ip dst_ip\n10.0.0.1 ::1\nNA null\n", [("10.0.0.1", "::1", 1), ("NA", "null", 1)]),
        ('from,to\n"a\nb",c\nd,e\n', [("a\nb", "c", 1), ("d", "e", 1)]),
        ("ann,bob\nbob,7\n7,ann\n", [("ann", "bob", 1), ("bob", "7", 1), ("7", "ann", 1)]),
        ("a,b,1\nfrom,to,2\n", [("a", "b", 1), ("from", "to", 2)]),
        ("from,to,2\na,b,1\n", [("from", "to", 2), ("a", "b", 1)]),
        ('[7, "007"]\n', [("7", "007", 1)]),
    ],
)
def test_text_keys_are_read_as_written(data, expected):
    assert triples(data, Spec(keys="text")) == expected


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("0,1,1\n\n# gap\n2,0,\n", "line 4: delta is empty"),
        ("0,1,1\n2,0\n", "line 2 has 2 cells"),
        ("0,1\n2,0,5\n", "line 2 has 3 cells"),
        ("0,1,1,\n" * 3000 + "2,0,5,5\n", "line 3001 has a value"),
        ("0,1,\n2,0,\n", "empty.*columns"),
        ('0,1,1\n0,1,"1\n0,1,1\n', "line 2: a quote"),
        ("# saved today\n" + BANNER + "2 2 1\n1 1 1\n", "line 1.*banner"),
        ("0,1,inf\n", "line 1: delta inf"),
        ("0,1,1e101\n", r"line 1: delta 1e\+101"),
        ("1,4,1\n", "line 1: col 4 is out of range.*base=1"),
        ("0,-1,1\n", "line 1: col -1 is below"),
        ("0,1,1\n0.5,1,1\n", "line 2: row 0.5 is not a whole"),
        ("0,x,1\n0,1,1\n", "line 1: col 'x'.*keys"),
        ("NA,NA,NA\n0,1,1\n", "line 1"),
        ("2 2\n0 1 1\n1 2 1\n2 2 1\n", "line 1.*count of the 3"),
        ("0 1 1700000000\n", "times.*columns"),
        ("a,b,c\n0,1,20240131\n", "times.*columns"),
        ("0,1,2024-01-31\n", "columns"),
        ("0,1,2,3\n", "4 unnamed columns.*columns"),
        ("source,target,weight,count\n0,1,2,3\n", "columns"),
        ("row,col,delta\n0,1,2,5\n", "quote any decimal commas"),
        ("0\t1\t1,234\n", "thousands or decimals"),
        ("0;1.000;1\n", "thousands or decimals"),
        ('{"updates": [[0,1,1], [0,1,NaN]]}', r"updates\[1\]: delta nan"),
        ('{"updates": [[0,true,1]]}', "not a whole"),
        ('{"updates": [], "more": 1}', "unknown field 'more'"),
        ('{"updates": [[0,1,1]], "updates": []}', "twice"),
        ('{"rows": [0], "cols": [0, 1]}', "equally long"),
        ('{"row": 0, "col": 1, "detla": 5}\n', "detla"),
        ("[0,1,1]\n[0,1\n", "line 2, column 5"),
        ("[" * 10**5, "nested"),
        (arrow([0, None], [0, 1], [1, 1]), "record 1: row is missing"),
        (arrow([0, 1], [0, 1], [1, 1])[:-20], "cut short"),
        (gzip.compress(CSV.encode(), mtime=0)[:-12], "cut short"),
        (saved(np.save, np.array([[{}]])), "never unpickled"),
        (saved(np.save, np.array([[0, 1, 5], [2, 2, 6]])), "matrix or a list"),
        (saved(np.save, A * 1j), "complex"),
        (zipped(a=CSV, b=CSV), "2 files"),
        (b"\0\1\2\3" * 9, "binary"),
        ("%%MatrixMarkt matrix\n1 1 1\n", "banner"),
        (BANNER + "2 2 2\n1 1 1\n", "ends after 1"),
        (BANNER + "2 2 1\n1 1 1\n2 2 1\n", "line 4.*only 1"),
        (BANNER + "2 2 1\n3 1 1\n", "line 3: row 3"),
        (BANNER + "2 2 1\n1 1 2,5\n", "2,5"),
        (BANNER.replace("general", "symmetric") + "2 2 2\n1 2 1\n2 1 1\n", "both"),
    ],
    ids=lambda value: ascii(value)[:30] if isinstance(value, str) else "bytes",
)
def test_a_refusal_names_the_cause(data, message):
    with pytest.raises(InvalidInput, match=message):
        triples(data)


@pytest.mark.parametrize(
    "pack",
    [
        lambda frame: gzip.compress(frame.to_csv().encode()),
        lambda frame: zipped(edges=frame.to_csv()),
        lambda frame: saved(frame.to_parquet),
        lambda frame: saved(feather, frame),
    ],
)
def test_the_limit_counts_unpacked_bytes(pack):
    with pytest.raises(TooLarge):
        triples(pack(pd.DataFrame({"row": np.zeros(10**5, int), "col": 0})), limit=500_000)


@pytest.mark.parametrize("form", ["document", "columns", "lists", "objects"])
@pytest.mark.parametrize("most", [10**6, 2**63])
def test_large_json_keeps_every_digit_and_reports_error_positions(form, most, rng):
    def dump(items):
        columns = dict(zip(("rows", "cols", "deltas"), zip(*items, strict=True), strict=True))
        if form in ("document", "columns"):
            return json.dumps({"updates": items} if form == "document" else columns)
        return "\n".join(json.dumps(x if form == "lists" else {"row": x[0], "col": x[1], "delta": x[2]}) for x in items)

    items = list(zip(*rng.integers(0, most, (2, 2000)).tolist(), rng.normal(size=2000).tolist(), strict=True))
    assert triples(dump(items), Spec()) == items
    with pytest.raises(InvalidInput, match=r"\[2000\]|position 2000|line 2001"):
        triples(dump([*items, (1, 1, None)]), Spec())


def test_an_error_late_in_a_file_leaves_the_sketch_unchanged(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "BLOCK", 64)
    (path := tmp_path / "late.csv").write_bytes(CSV.replace("\n", "\r\n").encode() * 50 + b"1,1,oops\r\n")
    assert len(next(read_object(path, Options(Spec())))) < 20
    sketch = Sketch((4, 4))
    with pytest.raises(InvalidInput, match=r"late\.csv: line 201"):
        sketch.update(path)
    assert sketch.to_bytes() == Sketch((4, 4)).to_bytes()


@settings(max_examples=300)
@given(
    updates=st.lists(
        st.tuples(st.integers(0, 2**63 - 1), st.integers(0, 99), st.integers(-(10**5), 10**5).map(lambda n: n / 4)),
        min_size=1,
    ),
    separator=st.sampled_from([",", ";", "\t", " ", "|", "   ", ", "]),
    order=st.permutations(range(3)),
    header=st.sampled_from([None, ("row", "col", "delta"), ("User ID", "ITEM", "Rating")]),
    title=st.sampled_from(["", "# made today\n", "Export\n\n"]),
    comma=st.booleans(),
    quote=st.booleans(),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le"]),
    compress=st.sampled_from([bytes, gzip.compress]),
)
def test_any_mix_of_csv_conventions_gives_the_same_updates(
    updates, separator, order, header, title, comma, quote, newline, encoding, compress
):
    def line(cells):
        cells = [cells[i] for i in (order if header else range(3))]
        return separator.join(f'"{c}"' if quote or any(m in c for m in separator) else c for c in cells) + "\n"

    lines = [line([str(i), str(j), str(x).replace(".", "," if comma else ".")]) for i, j, x in updates]
    whole = title + (line(header) if header else "") + "".join(lines)
    assert triples(compress(whole.replace("\n", newline).encode(encoding)), Spec()) == updates


@settings(max_examples=1500)
@given(st.sampled_from(list(FORMS)), st.integers(0, 10**4), st.binary(max_size=3), st.integers(0, 3))
def test_a_damaged_file_never_crashes_a_reader(form, at, junk, cut):
    data = FORMS[form].encode() if isinstance(FORMS[form], str) else FORMS[form]
    at %= len(data)
    try:
        entries = triples(data[:at] + junk + data[at + cut :], limit=10**6)
    except InvalidInput:
        return
    assert np.isfinite(dense(entries)).all()
