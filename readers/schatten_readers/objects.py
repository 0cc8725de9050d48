"""What a program has in memory: arrays, tensors, frames and lists."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from schatten_readers.decode.checks import BATCH, checked
from schatten_readers.decode.columns import joined
from schatten_readers.decode.dense import BATCH_VALUES, Piece, as_updates, entries
from schatten_readers.formats.frames import read_frame
from schatten_readers.formats.item_lists import is_list
from schatten_readers.formats.items import InMemory
from schatten_readers.formats.json_text import read_runs
from schatten_readers.formats.numpy_files import read_array
from schatten_readers.options import ROLES, Options
from schatten_readers.records import Records, numbered
from schatten_readers.sample import Column, Sample
from schatten_readers.tables import read_table
from schatten_sketches.arrays import Array
from schatten_sketches.batch import Updates
from schatten_sketches.errors import InvalidInput


def read_columns(rows: Any, cols: Any, deltas: Any, options: Options) -> Updates:
    """Validate three sequences and return them as updates. Any of them may be one value for all updates."""
    columns = [column_of(column) for column in (rows, cols, 1.0 if deltas is None else deltas)]
    count = max((len(column) for column in columns if getattr(column, "ndim", 1)), default=1)
    rows, cols, deltas = (column if getattr(column, "ndim", 1) else np.full(count, column) for column in columns)
    if not (options.has_expressions or options.skip_bad_lines) or not 0 < len(rows) == len(cols) == len(deltas):
        return checked(rows, cols, deltas, options, numbered("position"))
    table = [list(column) if isinstance(column, tuple) else column for column in (rows, cols, deltas)]
    pieces = read_table(
        Sample([Column(j, role, list) for j, role in enumerate(ROLES[:3])], 3, has_header=True),
        lambda wanted: [Records([table[column.position] for column in wanted], numbered("position"))],
        replace(options, columns=None, layout="updates"),
    )
    return joined(list(as_updates(pieces, options)) or [checked([], [], [], options, str)])


def column_of(column: Any) -> Any:
    if isinstance(column, list | tuple | pa.Array | pa.ChunkedArray):
        return column
    array = array_of(column)
    if array.ndim > 1:
        raise InvalidInput(f"rows, cols and deltas must each have one dimension, not {array.ndim}")
    return array


def read_in_memory(source: Any, options: Options) -> Iterator[Piece]:
    if is_sparse(source):
        options.require_no_expressions("a sparse matrix")
        return _read_sparse(source, options)
    if hasattr(source, "__arrow_c_stream__") or isinstance(source, dict):
        return read_frame(source, options)
    if hasattr(source, "__array__"):
        return read_array(array_of(source), options)
    if isinstance(source, list | tuple):
        return _read_list(source, options)
    raise InvalidInput(
        f"cannot read updates from one {type(source).__name__}: pass a path, an array, a sparse matrix, a data frame "
        "or a list of triples; or rows, cols and deltas"
    )


def _read_list(items: Any, options: Options) -> Iterator[Piece]:
    if items and isinstance(items[0], tuple) and len(items[0]) <= 3 + options.timed:
        options = replace(options, layout=options.layout or "updates")
    step = min(BATCH, BATCH_VALUES // max(len(items[0]), 1) + 1) if items and is_list(items[0]) else BATCH
    starts = range(0, len(items), step)
    runs = (InMemory(items[i : i + step], numbered("item", i), is_whole=len(starts) == 1) for i in starts)
    return read_runs(runs, options.with_schema())


def _is_tensor(source: Any) -> bool:
    """Recognise a tensor of torch, which is never imported."""
    return all(hasattr(source, name) for name in ("detach", "layout", "is_quantized"))


def is_sparse(source: Any) -> bool:
    return hasattr(source, "tocoo") or (_is_tensor(source) and "sparse" in str(source.layout))


def array_of(source: Any) -> Array:
    if _is_tensor(source):
        tensor = source.detach().cpu()
        if getattr(tensor, "is_nested", False):
            raise InvalidInput("a nested tensor is not a matrix: pad it, or pass its rows one by one")
        tensor = tensor.dequantize() if tensor.is_quantized else tensor.to_dense()
        if tensor.is_floating_point() and tensor.element_size() < 4:  # numpy has no bfloat16, and no float of one byte
            tensor = tensor.float()
        return tensor.resolve_conj().resolve_neg().numpy()
    if np.ma.is_masked(source):
        raise InvalidInput("the array has masked values: say what they are with .filled(0), or leave them out")
    return np.asarray(source)


def _read_sparse(source: Any, options: Options) -> Iterator[Updates]:
    """Yield the entries of a sparse matrix: a tensor's sorted by row, and scipy's in their stored order."""
    if source.ndim != 2:
        raise InvalidInput(f"the sparse array has {source.ndim} dimensions, but a matrix has 2")
    if _is_tensor(source):
        coo = source.detach().cpu().to_sparse_coo().coalesce()
        places, values = array_of(coo.indices()), array_of(coo.values())
        if values.ndim > 1:  # whole rows at sparse places
            owners, cols = np.nonzero(values)
            places, values = np.array([places[0][owners], cols]), values[owners, cols]
        rows, cols = places
    else:
        coo = source.tocoo()
        rows, cols, values = coo.row, coo.col, coo.data
    for part in (slice(start, start + BATCH) for start in range(0, len(values), BATCH)):
        yield entries(rows[part], cols[part], values[part], options)
