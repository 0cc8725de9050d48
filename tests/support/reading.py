"""Files in memory, and what the readers make of them."""

import io
import zipfile

import numpy as np
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

from schatten_readers.inputs import read_bytes, read_object
from schatten_readers.options import Options
from schatten_sketches.errors import InvalidInput
from schatten_sketches.spec import Spec

TEXT = Spec(keys="text")


def saved(write, *arguments, **options):
    sink = io.BytesIO()
    write(sink, *arguments, **options)
    return sink.getvalue()


def zipped(method=zipfile.ZIP_DEFLATED, **files):
    sink = io.BytesIO()
    with zipfile.ZipFile(sink, "w", method) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return sink.getvalue()


def feather(sink, table):
    pyarrow.feather.write_feather(table, sink, compression="zstd")


def triples(data, spec=None, **options):
    batches = read_bytes(data.encode() if isinstance(data, str) else data, Options(spec or Spec((4, 4)), **options))
    return [triple for b in batches for triple in zip(b.rows.tolist(), b.cols.tolist(), b.deltas.tolist(), strict=True)]


def dense(entries):
    matrix = np.zeros((4, 4))
    for row, col, delta in entries:
        matrix[row, col] += delta
    return matrix


def ipc(*tables, new=pa.ipc.new_stream, **options):
    sink = io.BytesIO()
    with new(sink, tables[0].schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
        for one in tables:
            writer.write_table(one)
    return sink.getvalue()


def parquet(data, **options):
    return saved(lambda sink: pq.write_table(data, sink, **options))


EDGES = [(1, 2, 4), (1, 3, 2), (2, 4, 9), (3, 4, 5), (5, 1, 3), (5, 5, 6)]
WEIGHTS = np.zeros((6, 6))
WEIGHTS[*np.array(EDGES).T[:2]] = np.array(EDGES).T[2]


def lines(form):
    """Format a line for each edge (i, j, w).

    `form` may also use a time t, the line's number n, and addresses a and b.
    """
    fields = ({"i": i, "j": j, "w": w, "n": n} for n, (i, j, w) in enumerate(EDGES))
    return "".join(
        form.format(**x, t=1_600_000_000 + 7 * x["n"], a=f"203.0.113.{x['i']}", b=f"192.0.2.{x['j']}") + "\n"
        for x in fields
    )


def read(source, spec=TEXT, **given):
    """Return the updates as triples, and the notes."""
    options = Options(spec, **given)
    source = source.encode() if isinstance(source, str) else source
    batches = read_bytes(source, options) if isinstance(source, bytes) else read_object(source, options)
    sides = ((one.rows.tolist(), one.cols.tolist(), one.deltas.tolist()) for one in batches)
    return [triple for side in sides for triple in zip(*side, strict=True)], options.notes


def read_as_suggested(source, spec=TEXT, **given):
    """Require a refusal, and then read with its first suggestion."""
    with pytest.raises(InvalidInput) as refusal:
        read(source, spec, **given)
    return read(source, spec, **given | refusal.value.suggestions[0].options)
