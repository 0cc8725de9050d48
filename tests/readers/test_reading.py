"""Files as other tools write them. Each is read correctly, or refused with a suggestion that works."""

import datetime
import io
import json
import tarfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from schatten import InvalidInput, Sketch
from schatten_readers import text
from schatten_readers.inputs import read_bytes, read_object
from schatten_readers.options import Options
from schatten_readers.reading import NAMES
from schatten_readers.rows import rows_in_body
from schatten_readers.text import tables as text_table
from schatten_sketches.spec import Spec
from tests.support import reading
from tests.support.reading import EDGES, WEIGHTS, feather, lines, saved, zipped

COUNTS = np.sign(WEIGHTS)
VECTORS = np.array(
    [[0.5, -1.25, 2.5, 0.75], [1.5, 0, -0.5, 3.25], [-2.25, 0.25, 1, 1.5], [0.75, 2.5, -1, 0], [1.25, 1, 0.5, 2]]
)
INTEGERS = np.array([[3, 0, 1, 2], [0, 5, 1, 1], [2, 2, 0, 7], [1, 0, 4, 3]])
WORDS = ["the", '"', "#", ",", "%"]


def both_ways(matrix):
    return matrix + matrix.T - np.diag(matrix.diagonal())


def grid(matrix, gap=",", labels=None, end=""):
    labelled = ([*(labels or [])[i : i + 1], *(f"{x:g}" for x in row)] for i, row in enumerate(matrix))
    return "".join(gap.join(cells) + end + "\n" for cells in labelled)


def tarred(**files):
    with tarfile.open(fileobj=(sink := io.BytesIO()), mode="w") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content.encode()))
    return sink.getvalue()


def workbook(*sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def parquet(**columns):
    return reading.parquet(pa.table(columns), row_group_size=2)


def read(data, **given_options):
    """Read data as the command line does, and return the singular values and the notes."""
    fields = {name: given_options.pop(name) for name in ("keys", "symmetric") if name in given_options}
    options = Options(Spec(**fields), **given_options, is_file=True)
    try:
        sketch = Sketch(**fields)
        sketch._absorb(read_bytes(data.encode() if isinstance(data, str) else data, options))
    except InvalidInput as error:
        if NAMES not in error.suggestions:
            raise
        return read(data, keys="text", **fields, **given_options)
    return list(map(float, sketch.singular_values(8))), options.notes


def spectrum(matrix):
    return pytest.approx([*np.linalg.svdvals(np.asarray(matrix, float)), *[0] * 8][:8], abs=1e-6)


ZEEK = "#separator \\x09\n#fields\tts\tid.orig_h\tid.orig_p\tid.resp_h\tduration\torig_bytes\tuser\n#types\ttime\n"
ZEEK += lines('{t}.25\t{a}\t5000{n}\t{b}\t0.5\t{w}\t"x') + "#close\t2020-09-13\n"
ZEEK_JSON = lines(
    '{{"ts": {t}, "id.orig_h": "{a}", "id.resp_h": "{b}", "id.resp_p": 53, "k{n}": [1], "orig_bytes": {w}}}'
)
LABELLED = pd.DataFrame(VECTORS, index=list("abcde"), columns=list("pqrs"))
READ = {
    "addresses": (lines("{a} {b} {w}"), WEIGHTS),
    "names on one side": ("user,item,rating\n" + lines("u{i},{j},{w}"), WEIGHTS),
    **{
        f"a column of {name}": (f"src,dst,{name}\n" + lines("{i},{j},{w}"), COUNTS)
        for name in (
            "dport",
            "Dst Port",
            "L4_SRC_PORT",
            "proto",
            "ip.protocol",
            "sessionId",
            "categoryid",
            "api_key",
            "port_dst",
        )
    },
    **{
        f"a weight of {name}": (f"src,dst,{name}\n" + lines("{i},{j},{w}"), WEIGHTS)
        for name in ("support", "exports", "amount paid", "bid", "bytes", "bytes_per_port", "covid")
    },
    "a weight among codes": ("src,sport,dst,dport,service,bytes\n" + lines("{a},5000{n},{b},80,http,{w}"), WEIGHTS),
    "a multigraph's key": ("u,v,key\n" + lines("{i},{j},{n}"), COUNTS),
    "KONECT": ("% sym posweighted\n% 6 5 5\n" + lines("{i} {j} {w} {t}"), both_ways(WEIGHTS)),
    "KONECT, directed": ("% asym posweighted\n" + lines("{i}\t{j}\t{w}"), WEIGHTS),
    "Gephi, mixed": ("Source,Target,Type,Id,Weight\na,b,Undirected,0,2\nb,c,Directed,1,3\n", [[0, 2, 0], [2, 0, 3]]),
    "Gephi in Parquet": (parquet(Source=[0, 1], Target=[1, 1], Type=["Undirected"] * 2), [[0, 1], [1, 1]]),
    "Zeek": (ZEEK + ZEEK, 2 * COUNTS),
    "Zeek's JSON": (ZEEK_JSON, COUNTS),
    "double colons": (lines("{i}::{j}::{w}"), WEIGHTS),
    "IPv6": (lines("fe80::{i} fe80::{j} {w}"), WEIGHTS),
    "networkx": (lines("n{i} n{j} {{'color': 'red, dark', 'weight': np.float64({w}.0)}}"), WEIGHTS),
    "networkx, unweighted": (lines("{i} {j} {{}}"), COUNTS),
    "a count": ("5\n" + lines("{i} {j}"), COUNTS),
    "two counts": ("5 6\n" + lines("{i} {j} {w}"), WEIGHTS),
    "three counts": ("5\n5\n6\n" + lines("{i} {j} {w}"), WEIGHTS),
    "a size line over a pattern": ("5 5 6\n" + lines("{i} {j}"), COUNTS),
    "svmlight": ("# rows\n+1 qid:3 1:3 4:-0.5 # first\n-1\n1,2 2:4e0\n", [[3, 0, -0.5], [0, 4, 0]]),
    "unsigned": ("%%MatrixMarket matrix coordinate unsigned-integer general\n5 5 6\n" + lines("{i} {j} {w}"), WEIGHTS),
    "quoted numbers": (json.dumps({"updates": [list(map(str, edge)) for edge in EDGES]}), WEIGHTS),
    "quoted columns": ('{"rows": ["0", "1"], "cols": ["0", "1"], "deltas": ["3", "4.0"]}', np.diag([3, 4])),
    "names in columns": ('{"rows": ["a", "b"], "cols": ["a", "b"], "deltas": [3, 4]}', np.diag([3, 4])),
    "xlsx": (
        workbook(
            [["Notes"]],
            [["Export"], [], ["from", "to", "value", "on"], *([*e, datetime.date.min.replace(2020)] for e in EDGES)],
        ),
        WEIGHTS,
    ),
    "zip": (zipped(**{"set/README.txt": "1 2", "set/edges.txt": lines("{i} {j} {w}"), "LICENSE": ""}), WEIGHTS),
    "tar": (
        tarred(**{"g/README.g": "", "g/meta.g": "", "g/out.g": "% sym unweighted\n" + lines("{i} {j}")}),
        both_ways(COUNTS),
    ),
    "dense": (grid(VECTORS), VECTORS),
    "dense, narrow": (grid(VECTORS[:, :3], "\t"), VECTORS[:, :3]),
    "dense, German": (LABELLED.to_csv(sep=";", decimal=","), VECTORS),
    "dense, from pandas": (pd.DataFrame(VECTORS).to_csv(), VECTORS),
    "dense, from pandas with no index": (pd.DataFrame(VECTORS).to_csv(index=False), VECTORS),
    "dense, from R": ('"p" "q" "r" "s"\n' + grid(VECTORS, " ", [f'"{x} {x}"' for x in "abcde"]), VECTORS),
    "dense, by year": ("country,2001,2002,2003,2004\n" + grid(VECTORS, ",", list("abcde")), VECTORS),
    "dense, by day": ("date,p,q,r,s\n" + grid(VECTORS, ",", [f"2024-03-0{d}" for d in range(1, 6)]), VECTORS),
    "dense, wide and whole": (grid(np.tile(INTEGERS, 4)), np.tile(INTEGERS, 4)),
    "labels repeat the header": (",w,x,y,z\n" + grid(INTEGERS, ",", list("wxyz")), INTEGERS),
    "numbers repeat the header": (",7,8,9\n" + grid(INTEGERS[:3, :3], ",", list("789")), INTEGERS[:3, :3]),
    "dense, by year, whole": ("country,2001,2002,2003,2004\n" + grid(INTEGERS, ",", list("abcd")), INTEGERS),
    "dense, with numbers for labels": ("gene,p,q,r,s\n" + grid(VECTORS + 0.125, ",", list("24689")), VECTORS + 0.125),
    "dense, with numbered columns": (pd.DataFrame(INTEGERS[1:]).to_csv(index=False), INTEGERS[1:]),
    "a pivot table": ("userId,3,5,8,9\n" + grid(INTEGERS, ",", list("1247")), INTEGERS),
    "roles for labels": (",head,tail\nhead,4,1\ntail,1,5\n", [[4, 1], [1, 5]]),
    "vectors in cells": (pd.DataFrame({"text": list("abcde"), "v": VECTORS.tolist()}).to_csv(), VECTORS),
    "numpy's vectors in cells": (pd.DataFrame({"v": list(VECTORS), "id": list("abcde")}).to_csv(index=False), VECTORS),
    "a column of status": ("client,path,status\n" + lines("{a},/p{j},404"), COUNTS),
    "names with spaces": ("source,target\n" + lines("Room {i} Block 2 North Road,printer {j}"), COUNTS),
    "words above addresses": ("caller,callee\n" + lines("{a},{b}"), COUNTS),
    "labels below a corner with a name": ("name,w,x,y,z\n" + grid(INTEGERS, ",", list("wxyz")), INTEGERS),
    "a header whose name recurs": ("word,tag,n\nthe,DT,5\nword,NN,3\ndog,NN,4\n", np.diag([5, 5])),
    "usual names with a fraction": ("from,to,2.5\nto,the,1\n", np.diag([2.5, 1])),
    "a flag": (lines('{{"src": {i}, "dst": {j}, "ok": true, "op": "m", "before": "x"}}'), COUNTS),
    "names that recur": (lines("user {i},user {j}"), COUNTS),
    "a directed graph of undirected edges": ("# Directed graph\n# undirected edges\n" + lines("{i} {j}"), COUNTS),
    "a tensor column": (saved(feather, pa.table({"v": pa.FixedShapeTensorArray.from_numpy_ndarray(VECTORS)})), VECTORS),
    "unnamed ports": (lines("{a},{b},443"), COUNTS),
    "two unknown names": ("protein1,protein2\n" + lines("p{i},p{j}"), COUNTS),
    "candidates": ("voter,candidate,votes\n" + lines("{i},{j},{w}"), WEIGHTS),
    "a rule": ("src | dst | weight\n----+-----+---\n" + lines("{i} | {j} | {w}"), WEIGHTS),
    "GloVe": (grid(VECTORS, " ", WORDS), VECTORS),
    "word2vec of nodes": ("5 4\n" + grid(VECTORS, " ", list("31425"), end=" "), VECTORS),
    "a list of lists": (json.dumps(VECTORS.tolist()), VECTORS),
    "lines of vectors": ("".join(json.dumps({"id": 7, "embedding": row}) + "\n" for row in VECTORS.tolist()), VECTORS),
    "a list column": (parquet(tokens=[[1]] * 5, text=WORDS, embedding=VECTORS.tolist()), VECTORS),
    "a fixed list": (saved(feather, pa.table({"v": pa.array(VECTORS.tolist(), pa.list_(pa.float32(), 4))})), VECTORS),
    "a frame in Parquet": (saved(LABELLED.to_parquet), VECTORS),
}


@pytest.mark.parametrize("name", READ)
def test_files_of_other_tools_are_read_with_no_options(name):
    assert read(READ[name][0])[0] == spectrum(READ[name][1])


NEEDS_OPTIONS = {
    "ratings": (lines("{i}::{j}::{w}::{t}"), WEIGHTS, "--columns row,col,delta,-"),
    "times first": (lines('"2004-04-15 14:5{n}:01" {i} {j} {w}'), WEIGHTS, "--columns -,row,col,delta"),
    "times third": (lines("{i} {j} {t}"), COUNTS, "--columns row,col,-"),
    "a relation third": (lines("n{i},n{j},likes"), COUNTS, "--columns row,col,-"),
    "a serial first": (lines("{n},{i},{j},{w}"), WEIGHTS, "--columns -,row,col,delta"),
    "flows": (lines("{t},{a},5000{n},{b},443,{w}"), WEIGHTS, "--columns -,row,-,col,-,delta"),
    "unknown fields": (
        lines('{{"row": {i}, "col": {j}, "size": {w}}}'),
        WEIGHTS,
        "--columns row:row,col:col,delta:size",
    ),
    "a footer": ("from,to,amount\n" + lines("n{i},n{j},{w}") + "Total,,29\n", WEIGHTS, "--skip-bad-lines"),
    "a short list": (
        lines('{{"u": {i}, "v": {j}, "weight": {w}, "at": [1, 2]}}'),
        WEIGHTS,
        "--columns row:u,col:v,delta:weight",
    ),
    "SNAP": ("# Undirected graph: x\n" + lines("{i} {j}"), both_ways(COUNTS), "--symmetric"),
    "an edge index": (saved(np.save, np.array(EDGES).T[:2]), COUNTS, "--layout updates"),
    "a size line": ("5 5 6\n" + lines("{i} {j} {w}"), WEIGHTS, "--header --columns row,col,delta"),
    "an unknown number": ("user,item,ts,latency\n" + lines("{i},{j},{t},{w}"), COUNTS, "--columns row,col,-,-"),
    "two sizes": ("src_ip,dst_ip,bytes_in,bytes_out\n" + lines("{a},{b},{w},7"), COUNTS, "--columns row,col,-,-"),
    "a status": (lines("{t} {a} /p{j} 404"), COUNTS, "--columns -,row,col,-"),
    "a protocol": (lines("{a},{b},6,{t}"), COUNTS, "--columns row,col,-,-"),
    "R's square table": (
        '"","V1","V2","V3"\n' + grid(INTEGERS[:3, :3], ",", list("123")),
        INTEGERS[:3, :3],
        "--layout dense",
    ),
    "a total": ("x,p,q,r,s\n" + grid(VECTORS, ",", [*"abcd", "Total"]), VECTORS, "--layout dense"),
    "a code page": (("src,dst\n" + lines("é{i},{j}")).encode("cp1252"), COUNTS, "--encoding cp1252"),
    "dense integers": (grid(INTEGERS), INTEGERS, "--layout dense"),
    "two vectors": (parquet(a=VECTORS.tolist(), b=[[0.5]] * 5), VECTORS, "--layout dense --columns delta:a"),
}


@pytest.mark.parametrize("name", NEEDS_OPTIONS)
def test_the_first_suggestion_works(name):
    data, matrix, flags = NEEDS_OPTIONS[name]
    with pytest.raises(InvalidInput) as refusal:
        read(data)
    assert refusal.value.suggestions[0].as_flags() == flags
    assert read(data, **refusal.value.suggestions[0].options)[0] == spectrum(matrix)


HEADERS = ["follower,followee", "caller,callee", "buyer,seller", "author,paper", "parent,child", "Word,Context", "u,v"]


@pytest.mark.parametrize("header", HEADERS)
@pytest.mark.parametrize("form", ["user {i},user {j}", "n{i}x,m{j}x"])
def test_an_unknown_header_above_names_is_never_an_edge(header, form):
    data = f"{header}\n" + lines(form)
    with pytest.raises(InvalidInput, match="may be a header or a record") as refusal:
        read(data)
    assert [one.as_flags() for one in refusal.value.suggestions] == ["--header", "--no-header"]
    assert read(data, header=True)[0] == spectrum(COUNTS)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ("", "no updates"),
        ("row,col\n", "no updates"),
        (READ["zip"][0], "and not 'set/README.txt', 'LICENSE'"),
        ("source,target,weight,ts\n" + lines("{i},{j},{w},{t}"), None),
        (lines("{i},{j},{w}"), None),
    ],
)
def test_the_note_reports_what_was_left_out(data, words):
    note = read(data)[1].note
    assert words in note if words else not note


def test_an_undirected_file_is_mirrored_once_unless_its_columns_are_given():
    for name in ("KONECT", "Gephi in Parquet"):
        assert read(READ[name][0], symmetric=True)[0] == spectrum(READ[name][1])
    assert read(READ["KONECT"][0], columns="row,col,delta,-")[0] == spectrum(WEIGHTS)
    with pytest.raises(InvalidInput, match="line 2: row 3 is out of range"):
        Sketch((2, 4)).update(io.StringIO("% sym unweighted\n0 3\n"))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("% x\n*Vertices 2\n*Arcs\n1 2\n", "Pajek.*networkx"),
        ("c a graph\np edge 2 1\ne 1 2\n", "DIMACS.*networkx"),
        ("4 4\n2 3 4\n1\n1 4\n1 3\n", "METIS"),
        ('<?xml version="1.0"?>\n<graphml>', "GraphML.*networkx"),
        (b"\x89HDF\r\n\x1a\n\0", "HDF5.*npy"),
        (b"MATLAB 5.0 MAT-file\0\0", "MATLAB.*npy"),
        ("[[-1,-1,3],[-2,-2,6]]", "row -1 is below"),
        ("0.5,1.5,3\n1.5,2.5,6\n", "row 0.5 is not a whole"),
        ("a,b,c,species\n5.1,3.5,1.4,x\n4.9,3.2,1.3,y\n", "must lose 'species'"),
        (workbook([[0, 1]], [[1, 2]]), "2 sheets"),
        (tarred(a="0,1", b="1,2"), "2 files"),
        (tarred(a="0,1", readme="")[:1030], "cut short"),
        (tarred(a="0,1") + tarred(b="1,2"), "more follows"),
        (grid(VECTORS) + "1.5,,2.5,1\n", "line 6: the second column is empty"),
        (parquet(v=[[0.5, 1], [1.5]]), "record 1: the vector has 1 values"),
        (json.dumps([*VECTORS.tolist(), [0.5]]), "item 5: it has 1 values"),
        ("5\n5\n9\n" + lines("{i} {j} {w}"), "nor the count of the 6"),
        ("alice,,\nb,c,1\nd,e,2\n", "line 1: "),
        ("to,start\nc,d\n", "may be a header"),
        ("2024-01-01 10:00:00,123 INFO started\n" * 3, "give a pattern"),
        ("1 1:2 2:3\n1 1:x\n", "line 2: '1:x'"),
    ],
    ids=lambda value: ascii(value)[:20],
)
def test_a_refusal_names_the_cause(data, message):
    with pytest.raises(InvalidInput, match=message):
        read(data)


@pytest.mark.parametrize(
    ("columns", "message"),
    [("row:a,col:z", "'z', but no column"), ("row:a,col:a", "two roles"), ("row:a,delta:b", "must list row, col")],
)
def test_wrong_column_names_are_refused(columns, message):
    with pytest.raises(InvalidInput, match=message):
        read("a,b,c\n1,2,3\n", columns=columns)


BAD = ["1", "1,x,1", "-1,1,1", "1,1,1e999", "1,1,1,1", "0.5,1,1"]


@given(st.lists(st.sampled_from([*BAD, *["1,1,1"] * 12]), max_size=90), st.booleans())
def test_only_bad_lines_are_skipped(chosen, as_json):
    chosen = ["1,1,1"] * 100 + chosen
    options = Options(Spec(), skip_bad_lines=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text_table, "SMALL", 64)
        patch.setattr(text, "BLOCK", 700)
        data = "".join(f"[{line}]\n" if as_json else f"{line}\n" for line in chosen)
        assert sum(map(len, read_bytes(data.encode(), options))) == chosen.count("1,1,1")
    bad = [number for number, line in enumerate(chosen, 1) if line in BAD]
    assert options.notes.skipped == len(bad)
    assert all(int(cause.split()[1].strip(":,")) in bad for cause in options.notes.first_skipped)


@pytest.mark.parametrize("name", ["dense", "GloVe", "a list of lists", "lines of vectors", "a list column"])
def test_a_dense_file_goes_into_kind_rows(name):
    data = READ[name][0].encode() if isinstance(READ[name][0], str) else READ[name][0]
    assert np.array_equal(rows_in_body(data, Options(Spec(kind="rows"))).values, VECTORS)
    (sketch := Sketch((None, 4), kind="rows")).append_rows(io.BytesIO(data))
    assert list(map(float, sketch.singular_values(8))) == spectrum(VECTORS)


@pytest.mark.parametrize("form", ["words", "lists", "lines", "svmlight"])
def test_a_long_dense_file_keeps_its_rows_apart(form, rng, monkeypatch):
    monkeypatch.setattr(text, "BLOCK", 1 << 15)
    a = rng.integers(1, 99, (3000, 5)) + 0.5
    data = {
        "words": grid(a, " ", [f"w{i}" for i in range(3000)]),
        "lists": json.dumps(a.tolist()),
        "lines": "".join(json.dumps({"v": row}) + "\n" for row in a.tolist()),
        "svmlight": "".join("0 " + " ".join(f"{j}:{x}" for j, x in enumerate(row)) + "\n" for row in a),
    }[form]
    assert read(data)[0] == spectrum(a)


def test_labels_are_the_keys_of_a_matrix_that_has_names():
    for source in (LABELLED, io.StringIO(LABELLED.to_csv())):
        first = next(read_object(source, Options(Spec(keys="text"))))
        assert (first.rows[0].as_py(), first.cols[1].as_py(), first.deltas[1]) == ("a", "q", -1.25)


class Tensor:
    """What Schatten uses of a torch tensor that numpy cannot take as it is."""

    layout, is_quantized = "torch.strided", False

    def __init__(self, values, size=2):
        self.values, self.size = values, size

    def __array__(self, *_, **__):
        raise TypeError("Got unsupported ScalarType BFloat16")

    def float(self):
        return Tensor(self.values, 4)

    def numpy(self):
        return self.values if self.size == 4 else self.__array__()

    def is_floating_point(self):
        return True

    def element_size(self):
        return self.size

    detach = cpu = to_dense = resolve_conj = resolve_neg = lambda self: self


@pytest.mark.parametrize(
    ("source", "matrix"),
    [
        (EDGES, WEIGHTS),
        ([{"src": i, "dst": j} for i, j, _ in EDGES], COUNTS),
        (VECTORS.tolist(), VECTORS),
        (LABELLED, VECTORS),
        (pd.crosstab(pd.Series([0, 1, 2]), pd.Series([0, 1, 1])), [[1, 0], [0, 1], [0, 1]]),
        (pd.DataFrame({"word": WORDS, "embedding": list(VECTORS)}), VECTORS),
        (Tensor(VECTORS), VECTORS),
    ],
    ids=type,
)
def test_objects_in_memory_are_read_with_no_options(source, matrix):
    (sketch := Sketch()).update(source)
    assert list(map(float, sketch.singular_values(8))) == spectrum(matrix)


@settings(max_examples=1500)
@given(st.sampled_from(list(READ)), st.integers(0, 10**4), st.binary(max_size=3), st.integers(0, 3), st.booleans())
def test_a_damaged_file_never_crashes_a_reader(name, at, junk, cut, named):
    data = READ[name][0].encode() if isinstance(READ[name][0], str) else READ[name][0]
    at %= len(data)
    options = Options(Spec(keys="text" if named else "integer"), limit=10**6, skip_bad_lines=cut > 1, timed=cut % 2)
    try:
        batches = list(read_bytes(data[:at] + junk + data[at + cut :], options))
    except InvalidInput:
        return
    assert all(np.isfinite(batch.deltas).all() for batch in batches)


BAD_ROWS = np.insert(VECTORS, [0, 3, 3], [np.nan, 1, np.inf, 1], axis=0)


@pytest.mark.parametrize(
    "source",
    [BAD_ROWS, saved(np.save, BAD_ROWS), parquet(v=BAD_ROWS.tolist()), BAD_ROWS.tolist(), pd.DataFrame(BAD_ROWS)],
    ids=["array", "npy", "parquet", "list", "frame"],
)
def test_rows_that_are_not_finite_can_be_skipped(source):
    def fresh():
        return io.BytesIO(source) if isinstance(source, bytes) else source

    sketch = Sketch((None, 4), kind="rows")
    with pytest.raises(InvalidInput, match=r"not a finite|missing"):
        sketch.append_rows(fresh())
    sketch.append_rows(fresh(), skip_bad_lines=True)
    assert (sketch.updates, list(map(float, sketch.singular_values(8)))) == (5, spectrum(VECTORS))
