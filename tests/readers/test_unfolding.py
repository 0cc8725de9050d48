"""Small input that expands greatly is checked against the limit before it is decoded, and is read in pieces."""

import io
import struct
import tracemalloc
import zipfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from schatten import InvalidInput, Sketch, TooLarge
from schatten_readers import source
from schatten_readers.decode.checks import BATCH
from schatten_readers.formats import arrow_files, columnar, parquet_files
from schatten_readers.inputs import read_bytes, read_object
from schatten_readers.options import Options
from schatten_readers.rows import rows_in_object
from schatten_sketches.spec import Spec
from tests.support.reading import feather, ipc, parquet, saved, triples, zipped

TEXT = Spec(keys="text")


class Pipe(io.BytesIO):
    def seekable(self):
        return False


def runs(values):
    return pa.RunEndEncodedArray.from_arrays(pa.array(range(1, len(values) + 1), pa.int16()), values)


def dictionary(values):
    return pa.DictionaryArray.from_arrays(pa.array(range(len(values)), pa.uint8()), values)


@pytest.mark.parametrize("kind", [pa.string(), pa.large_string(), pa.string_view(), pa.int32()], ids=str)
@pytest.mark.parametrize("encode", [dictionary, runs, lambda values: runs(dictionary(values))])
def test_keys_are_read_in_every_arrow_encoding(kind, encode):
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
EXPANDING = {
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


@pytest.mark.parametrize("form", EXPANDING)
def test_encoded_columns_are_decoded_in_pieces_and_count_against_the_limit(form, monkeypatch):
    for module in (columnar, parquet_files):
        monkeypatch.setattr(module, "PIECE", 1 << 20)
    data = EXPANDING[form]()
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


def test_huge_columns_that_take_no_bytes_are_refused():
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
def test_an_array_is_read_in_c_or_fortran_order(width, order, rng, monkeypatch):
    monkeypatch.setattr(source, "WORTH_MAPPING", 1 << 10)
    a = rng.integers(1, 4, (BATCH // width + 9, width))
    data = saved(np.save, np.asarray(a, order=order))
    by_columns = triples(data, columns="-," * (width - 3) + "col,row,delta")
    assert by_columns == list(map(tuple, a[:, [-2, -3, -1]].tolist()))
    matrix = np.zeros_like(a)
    for batch in read_object(Pipe(data), Options(Spec(a.shape))):
        matrix[batch.rows, batch.cols] += batch.deltas.astype(int)
    assert np.array_equal(matrix, a)
    assert np.array_equal(
        np.vstack([rows.values for rows in rows_in_object(Pipe(data), Options(Spec(kind="rows")))]), a
    )


def test_a_wide_table_is_read_up_to_the_column_limit():
    names = ",".join(f"c{i}" for i in range(30_000))
    assert triples(f"row,col,delta,{names}\n" + ("1,2,3" + ",0" * 30_000 + "\n") * 5) == [(1, 2, 3)] * 5
    assert triples(("1,2,3" + "," * 30_000 + "\n") + "# short from here\n" + "1,2,3\n" * 2) == [(1, 2, 3)] * 3
    with pytest.raises(TooLarge, match="columns"):
        triples("0," * 2**20 + "0\n")


@pytest.mark.parametrize("kind", [pa.string(), pa.large_string()])
@pytest.mark.parametrize(("ends", "text"), [([1, 2], b"a\xff"), ([1, 2], "é".encode()), ([2, 1, 2], b"ab")])
def test_damaged_text_is_refused(kind, ends, text):
    offsets = np.array([0, *ends], np.int32 if kind == pa.string() else np.int64)
    keys = pa.Array.from_buffers(kind, len(ends), [None, pa.py_buffer(offsets), pa.py_buffer(text)])
    with pytest.raises(InvalidInput, match="damaged"):
        Sketch(keys="text").update(pa.table({"row": keys, "col": ["x"] * len(ends)}))
