"""One set of readers for the service, the client and the command line. Each yields checked batches of updates."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from sketches.arrays import Bytes
from sketches.batch import Updates
from sketches.errors import InvalidInput, printable
from sketches.readers import columnar, frames, numpy_files
from sketches.readers.checks import BATCH, Options, checked, numbered, unmasked
from sketches.readers.formats import read_source
from sketches.readers.source import Source


def read_bytes(data: Bytes, options: Options) -> Iterator[Updates]:
    return read_source(Source.of(data), options)


@contextmanager
def blamed(name: object) -> Iterator[None]:
    """Puts a file's name before any complaint about it."""
    try:
        yield
    except InvalidInput as error:
        raise type(error)(printable(f"{name}: {error}")) from None
    except OSError as error:
        raise InvalidInput(printable(f"{name}: {error.strerror or error}")) from None


def binary(file: Any) -> Any:
    if isinstance(file, io.StringIO):
        return io.BytesIO(file.read().encode())
    return getattr(file, "buffer", file)


def read_columns(rows: Any, cols: Any, deltas: Any, options: Options) -> Updates:
    """Three sequences, of which any may be one value for all."""
    columns = [_column(column) for column in (rows, cols, 1.0 if deltas is None else deltas)]
    count = max((len(column) for column in columns if getattr(column, "ndim", 1)), default=1)
    rows, cols, deltas = (column if getattr(column, "ndim", 1) else np.full(count, column) for column in columns)
    return checked(rows, cols, deltas, options, numbered("position"))


def _column(column: Any) -> Any:
    if isinstance(column, list | tuple | pa.Array | pa.ChunkedArray):
        return column
    if (array := unmasked(column)).ndim > 1:
        raise InvalidInput(f"rows, cols and deltas must each have one dimension, not {array.ndim}")
    return array


def read_object(source: Any, options: Options) -> Iterator[Updates]:
    """A path, an open binary file, a scipy sparse matrix, a data frame, an Arrow table or a dense array."""
    if isinstance(source, str | os.PathLike):
        with blamed(os.fspath(source)), Path(source).open("rb") as file:
            yield from read_source(Source(file, os.fspath(source)), options)
    elif hasattr(source, "read"):
        name = str(getattr(source, "name", "<stream>"))
        with blamed(name):
            yield from read_source(Source(binary(source), name), options)
    elif hasattr(source, "tocoo"):
        if (coo := source.tocoo()).ndim != 2:
            raise InvalidInput(f"the sparse array has {coo.ndim} dimensions, but a matrix has 2")
        for part in (slice(start, start + BATCH) for start in range(0, len(coo.data), BATCH)):
            yield numpy_files.entries(coo.row[part], coo.col[part], coo.data[part], options)
    elif hasattr(source, "__arrow_c_stream__") or isinstance(source, dict):
        table = frames.arrow_table(source, options)
        yield from columnar.Records(options).read(table.to_batches(), columnar.table_roles(table.schema, options))
    elif hasattr(source, "__array__"):
        yield from numpy_files.read_dense(unmasked(source), options)
    else:
        raise InvalidInput(
            f"cannot read updates from one {type(source).__name__}: pass a path, an array, a sparse matrix or a "
            "data frame; or rows, cols and deltas"
        )
