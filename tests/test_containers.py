"""Every container and codec is read to its end, or refused; and a small one cannot cost much."""

import bz2
import gzip
import io
import json
import lzma
import struct
import tracemalloc
import zipfile
import zlib

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from schatten import InvalidInput, TooLarge
from sketches.readers import read_bytes, read_object, source
from sketches.readers.checks import BATCH
from sketches.readers.formats import arrow_files, columnar, json_pieces, parquet_files
from sketches.readers.options import Options
from sketches.readers.rows import rows_in_body, rows_in_object
from sketches.spec import Spec
from tests.reading import feather, saved, triples, zipped

FIRST, SECOND = [(0, 0, 3), (1, 2, 5)], [(3, 3, 4)]
TEXT = Spec(keys="text")


def csv(updates):
    return "".join(f"{i},{j},{x}\n" for i, j, x in updates).encode()


def table(updates):
    return pa.table(dict(zip(("row", "col", "delta"), zip(*updates, strict=True), strict=True)))


def ipc(*tables, new=pa.ipc.new_stream, **options):
    with new(sink := io.BytesIO(), tables[0].schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
        for one in tables:
            writer.write_table(one)
    return sink.getvalue()


def parquet(data, **options):
    return saved(lambda sink: pq.write_table(data, sink, **options))


def raw_deflate(data):
    return zlib.compress(data, wbits=-15)


class Pipe(io.BytesIO):
    def seekable(self):
        return False


CODECS = {
    "gzip": lambda updates: gzip.compress(csv(updates), mtime=0),
    "bzip2": lambda updates: bz2.compress(csv(updates)),
    "xz": lambda updates: lzma.compress(csv(updates)),
    "zstd": lambda updates: pa.compress(csv(updates), "zstd", asbytes=True),
}
JOINABLE = CODECS | {"arrow stream": lambda updates: ipc(table(updates))}
SINGLE = {
    "arrow file": lambda updates: ipc(table(updates), new=pa.ipc.new_file),
    "parquet": lambda updates: parquet(table(updates)),
    "npy": lambda updates: saved(np.save, table(updates).to_pandas().to_records(index=False)),
    "npz": lambda updates: saved(np.savez, **table(updates).to_pydict()),
    "zip": lambda updates: zipped(edges=csv(updates)),
    "zip with bzip2": lambda updates: zipped(zipfile.ZIP_BZIP2, edges=csv(updates)),
    "zip with lzma": lambda updates: zipped(zipfile.ZIP_LZMA, edges=csv(updates)),
    "json": lambda updates: json.dumps({"updates": updates}).encode(),
}


@pytest.mark.parametrize("form", JOINABLE)
def test_streams_laid_end_to_end_are_all_read(form):
    assert triples(JOINABLE[form](FIRST) + JOINABLE[form](SECOND)) == FIRST + SECOND


@pytest.mark.parametrize("form", SINGLE)
@pytest.mark.parametrize("parts", [(FIRST, FIRST), (FIRST, SECOND), (SECOND, FIRST)])
def test_files_laid_end_to_end_are_refused(form, parts):
    assert triples(SINGLE[form](parts[0])) == parts[0]
    with pytest.raises(InvalidInput):
        triples(b"".join(map(SINGLE[form], parts)))


@pytest.mark.parametrize("form", JOINABLE | SINGLE)
@pytest.mark.parametrize("limit", [None, 10**6])
def test_what_follows_the_end_is_refused(form, limit):
    for more in (b"x", csv(SECOND), b"\0" + csv(SECOND) * 3):
        with pytest.raises(InvalidInput):
            triples((JOINABLE | SINGLE)[form](FIRST) + more, limit=limit)


@pytest.mark.parametrize("form", CODECS | SINGLE)
def test_a_cut_anywhere_is_refused(form):
    whole = (CODECS | SINGLE)[form](FIRST)
    data = whole + CODECS[form](SECOND) if form in CODECS else whole
    for length in set(range(12, len(data))) - {len(whole)}:
        with pytest.raises(InvalidInput):
            triples(data[:length])


def test_an_arrow_stream_may_stop_only_between_messages():
    data, read = ipc(table(FIRST), table(SECOND)), []
    for length in range(8, len(data) + 1):
        try:
            read.append(triples(data[:length]))
        except InvalidInput:
            continue
    assert read == [[], FIRST, FIRST + SECOND, FIRST + SECOND]


def test_a_checksum_after_the_last_item_is_checked():
    data = bytearray(gzip.compress(saved(np.save, np.eye(100))))
    data[-8] ^= 1
    with pytest.raises(InvalidInput, match="damaged"):
        triples(bytes(data), Spec())
    with pytest.raises(InvalidInput, match="damaged"):
        list(rows_in_object(io.BytesIO(data), Options(Spec(kind="rows"))))


def test_a_parquet_page_checksum_is_checked():
    data = parquet(table(FIRST), write_page_checksum=True, compression=None, write_statistics=False)
    with pytest.raises(InvalidInput, match="checksum"):
        triples(data.replace(struct.pack("<qq", 3, 5), struct.pack("<qq", 3, 6)))


def test_padding_and_skippable_frames():
    xz, zstd = CODECS["xz"], CODECS["zstd"]
    assert triples(xz(FIRST) + bytes(4) + xz(SECOND) + bytes(200_000)) == FIRST + SECOND
    with pytest.raises(InvalidInput, match="padding"):
        triples(xz(FIRST) + bytes(3) + xz(SECOND))
    skippable = struct.pack("<II", 0x184D2A50, 4) + b"size"
    assert triples(skippable + zstd(FIRST) + skippable + zstd(SECOND)) == FIRST + SECOND
    assert triples(bz2.compress(b"") + CODECS["bzip2"](FIRST)) == FIRST


@pytest.mark.parametrize(
    ("name", "compress"),
    [("deflate", zlib.compress), ("deflate", raw_deflate), ("br", lambda x: pa.compress(x, "brotli", asbytes=True))],
)
def test_a_codec_that_only_the_header_names(name, compress):
    data = compress(csv(FIRST) * 1000)
    assert triples(data, content_encoding=name) == FIRST * 1000
    assert triples(compress(CODECS["gzip"](FIRST)), content_encoding=f"gzip, {name}") == FIRST
    for damaged in (data[:-2], data + b"0,0,1\n"):
        with pytest.raises(InvalidInput):
            triples(damaged, content_encoding=name)
    with pytest.raises(TooLarge):
        triples(data, content_encoding=name, limit=5000)


def test_an_arrow_file_is_read_by_its_footer():
    """Polars puts no length before the schema, so the file does not hold a stream."""
    data = ipc(table(FIRST), table(SECOND), new=pa.ipc.new_file)
    assert triples(data[:8] + bytes(8) + data[16:]) == FIRST + SECOND


def runs(values):
    return pa.RunEndEncodedArray.from_arrays(pa.array(range(1, len(values) + 1), pa.int16()), values)


def dictionary(values):
    return pa.DictionaryArray.from_arrays(pa.array(range(len(values)), pa.uint8()), values)


@pytest.mark.parametrize("kind", [pa.string(), pa.large_string(), pa.string_view(), pa.int32()], ids=str)
@pytest.mark.parametrize("encode", [dictionary, runs, lambda values: runs(dictionary(values))])
def test_every_encoding_of_a_key(kind, encode):
    keys = [7, 8, None] if kind == pa.int32() else ["7", "a key too long to lie in a view", None]
    data = pa.table({"row": encode(pa.array(keys, kind)), "col": ["x"] * 3})
    assert triples(ipc(data[:2]), TEXT) == [(str(key), "x", 1) for key in keys[:2]]
    assert next(read_object(data[1:2], Options(TEXT))).rows.to_pylist() == [str(keys[1])]
    with pytest.raises(InvalidInput, match="record 2: row is missing"):
        triples(ipc(data), TEXT)


def repeated(text, count):
    return pa.DictionaryArray.from_arrays(np.zeros(count, np.int8), [text])


def shared_views(text, count):
    _, view, *buffers = pa.array([text], pa.string_view()).buffers()
    return pa.Array.from_buffers(pa.string_view(), count, [None, pa.py_buffer(view.to_pybytes() * count), *buffers])


def pairs(column):
    return pa.table({"row": column, "col": column})


KEY, COUNT = "k" * 10_000, 3000
UNFOLDING = {
    "runs": lambda: ipc(pairs(pa.RunEndEncodedArray.from_arrays([COUNT], [KEY]))),
    "dictionary": lambda: ipc(pairs(repeated(KEY, COUNT))),
    "views": lambda: ipc(pairs(shared_views(KEY, COUNT))),
    "parquet dictionary": lambda: parquet(pairs(repeated(KEY, COUNT))),
    "parquet dictionary, unannounced": lambda: parquet(pairs(repeated(KEY, COUNT)), store_schema=False),
    "parquet prefixes": lambda: parquet(
        pairs([KEY] * COUNT), use_dictionary=False, column_encoding="DELTA_BYTE_ARRAY", data_page_version="2.0"
    ),
    "parquet pages": lambda: parquet(
        pairs([KEY] * COUNT), use_dictionary=False, compression="zstd", write_batch_size=16, data_page_size=1 << 16
    ),
}


@pytest.mark.parametrize("form", UNFOLDING)
def test_what_unfolds_comes_in_pieces_and_counts_against_the_limit(form, monkeypatch):
    for module in (columnar, parquet_files):
        monkeypatch.setattr(module, "PIECE", 1 << 20)
    data = UNFOLDING[form]()
    before, counts = pa.total_allocated_bytes(), []
    for batch in read_bytes(data, Options(TEXT)):
        assert pa.total_allocated_bytes() - before < 15e6  # of 60 MB
        assert batch.rows[-1].as_py() == KEY
        counts.append(len(batch))
    assert sum(counts) == COUNT
    with pytest.raises(TooLarge):
        triples(data, TEXT, limit=10**7)


@pytest.mark.parametrize("long", ["row", "col"])
def test_a_parquet_dictionary_is_not_copied_for_each_row(long, monkeypatch):
    """One long key sets a plain column's step. A categorical one, with that key or beside it, keeps its own."""
    monkeypatch.setattr(parquet_files, "PIECE", len(KEY))
    steps, iter_batches = {}, pq.ParquetFile.iter_batches

    def watched(file, step, groups, names, **options):
        steps.update(dict.fromkeys(names, step))
        return iter_batches(file, step, groups, names, **options)

    monkeypatch.setattr(pq.ParquetFile, "iter_batches", watched)
    keys = {name: [KEY if name == long else "k", *map(str, range(299))] for name in ("row", "col")}
    data = pa.table({"row": pa.array(keys["row"]).dictionary_encode(), "col": keys["col"], "delta": range(300)})
    assert triples(parquet(data, row_group_size=70), TEXT) == list(zip(*keys.values(), range(300), strict=True))
    assert steps["row"] >= len(data)


def test_columns_with_no_bytes_behind_them():
    with pytest.raises(TooLarge):
        triples(ipc(pairs(pa.RunEndEncodedArray.from_arrays([2**31 - 1], [1]))), limit=10**6)
    nothing = pa.Array.from_buffers(pa.null(), 2**31 - 1, [None])
    with pytest.raises(InvalidInput, match="row is missing"):
        triples(ipc(pairs(nothing)))
    with pytest.raises(InvalidInput, match="one value in each record"):
        triples(ipc(pairs(pa.ListArray.from_arrays([0, len(nothing)], nothing))))


def test_a_zip_member_is_not_unpacked_past_its_declared_size():
    data = zipped(zipfile.ZIP_BZIP2, edges=bytes(30_000_000))
    tracemalloc.start()
    with pytest.raises(InvalidInput, match="not as long"):
        triples(data.replace(struct.pack("<I", 30_000_000), struct.pack("<I", 100)), limit=10**6)
    assert tracemalloc.get_traced_memory()[1] < 10e6
    tracemalloc.stop()


@pytest.mark.parametrize("new", [pa.ipc.new_stream, pa.ipc.new_file])
@pytest.mark.parametrize("piped", [False, True])
def test_one_large_record_batch_is_mapped_and_sliced(new, piped, tmp_path, monkeypatch):
    monkeypatch.setattr(source, "WORTH_MAPPING", 1 << 16)
    monkeypatch.setattr(source, "BLOCK", 1 << 16)
    data = ipc(pairs(np.arange(2 * BATCH + 5)), pairs(np.arange(10_000)), new=new)
    (path := tmp_path / "large.arrow").write_bytes(data)
    tracemalloc.start()
    ends = [(len(batch), batch.cols[-1]) for batch in read_object(Pipe(data) if piped else path, Options(Spec()))]
    assert tracemalloc.get_traced_memory()[1] < 0.7 * len(data)
    tracemalloc.stop()
    assert ends == [(BATCH, BATCH - 1), (BATCH, 2 * BATCH - 1), (5, 2 * BATCH + 4), (10_000, 9999)]


def test_a_compressed_record_batch_has_a_limit(monkeypatch):
    monkeypatch.setattr(arrow_files, "MAX_COMPRESSED", 10**5)
    data = pairs(np.zeros(10**4, int))
    for packed in (saved(feather, data), ipc(data, compression="lz4")):
        with pytest.raises(TooLarge, match="smaller batches"):
            triples(packed)


@pytest.mark.parametrize("width", [3, 9, 300])
@pytest.mark.parametrize("order", "CF")
def test_an_array_in_either_order(width, order, rng, monkeypatch):
    monkeypatch.setattr(source, "WORTH_MAPPING", 1 << 10)
    a = rng.integers(1, 4, (BATCH // width + 9, width))
    data = saved(np.save, np.asarray(a, order=order))
    told = triples(data, columns="-," * (width - 3) + "col,row,delta")
    assert told == list(map(tuple, a[:, [-2, -3, -1]].tolist()))
    matrix = np.zeros_like(a)
    for batch in read_object(Pipe(data), Options(Spec(a.shape))):
        matrix[batch.rows, batch.cols] += batch.deltas.astype(int)
    assert np.array_equal(matrix, a)
    assert np.array_equal(
        np.vstack([rows.values for rows in rows_in_object(Pipe(data), Options(Spec(kind="rows")))]), a
    )


@pytest.fixture
def tiny_pieces(monkeypatch):
    monkeypatch.setattr(json_pieces, "PIECE", 12)
    monkeypatch.setattr(json_pieces, "SHORT", 0)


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
def test_json_in_pieces_is_json_read_whole(updates, form, indent, at, junk, cut):
    def read(**sizes):
        with pytest.MonkeyPatch.context() as patch:
            for name, size in sizes.items():
                patch.setattr(json_pieces, name, size)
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
def test_a_fault_in_a_late_piece_has_its_place(tiny_pieces, text, message):
    with pytest.raises(InvalidInput, match=message):
        triples(text)


def test_json_lines_whose_first_is_longer_than_the_head():
    lines = [{"user": i, "item": j, "rating": x, "text": "[sic] " * source.HEAD} for i, j, x in FIRST]
    assert triples("\n".join(map(json.dumps, lines))) == FIRST
    with pytest.raises(InvalidInput, match="unknown field 'name'"):
        triples(json.dumps({"name": "a", "updates": FIRST * source.HEAD}))


def test_whole_rows_in_pieces(tiny_pieces):
    listed = [[1, 2, 3]] * 3 + [{"indices": [2], "values": [4]}]
    rows = rows_in_body(json.dumps({"rows": listed}).encode(), Options(Spec(kind="rows")))
    assert (rows.starts.tolist(), rows.indices.tolist()) == ([0, 3, 6, 9, 10], [0, 1, 2] * 3 + [2])
    with pytest.raises(InvalidInput, match=r"rows\[4\], position 1"):
        rows_in_body(json.dumps({"rows": [*listed, [1, None]]}).encode(), Options(Spec(kind="rows")))


def test_a_wide_table():
    names = ",".join(f"c{i}" for i in range(30_000))
    assert triples(f"row,col,delta,{names}\n" + ("1,2,3" + ",0" * 30_000 + "\n") * 5) == [(1, 2, 3)] * 5
    assert triples(("1,2,3" + "," * 30_000 + "\n") + "# short from here\n" + "1,2,3\n" * 2) == [(1, 2, 3)] * 3
    with pytest.raises(TooLarge, match="columns"):
        triples("0," * 2**20 + "0\n")
