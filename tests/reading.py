"""Files in memory, and what the readers make of them."""

import io
import zipfile

import numpy as np
import pyarrow.feather

from sketches.readers import read_bytes
from sketches.readers.options import Options
from sketches.spec import Spec


def saved(write, *arguments, **options):
    write(sink := io.BytesIO(), *arguments, **options)
    return sink.getvalue()


def zipped(method=zipfile.ZIP_DEFLATED, **files):
    with zipfile.ZipFile(sink := io.BytesIO(), "w", method) as archive:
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
