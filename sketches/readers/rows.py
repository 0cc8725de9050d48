"""Whole rows: as JSON, as arrays, or as the updates of a file that is sorted by row."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from sketches.arrays import Array, Bytes
from sketches.batch import Rows, Updates
from sketches.errors import InvalidInput
from sketches.readers import binary, blamed, checks, read_object
from sketches.readers.checks import Options, shown
from sketches.readers.compression import decompressed
from sketches.readers.formats import NPY, damage_reported, read_source
from sketches.readers.json_pieces import document_in, lists_in
from sketches.readers.numpy_files import ArrayStream
from sketches.readers.source import Source
from sketches.spec import Spec

BATCH_VALUES = 1 << 22
_FORM = 'send {"rows": [[…], …]}, each row a list of numbers or {"indices": […], "values": […]}, or a .npy array'


def rows_in_body(body: Bytes, options: Options) -> Rows:
    with damage_reported():
        source = decompressed(Source.of(body), options.limit, options.content_encoding)
        if source.head.startswith(NPY):
            array = ArrayStream(source)
            order: Any = "F" if array.fortran else "C"
            return dense_rows(array.take(array.left).reshape(array.shape, order=order), options.spec)
        document = document_in(source)
    if not isinstance(document, dict) or document.keys() != {"rows"} or not isinstance(document["rows"], list):
        raise InvalidInput(f"the body has other fields than a list of rows: {_FORM}")
    parts, seen = [], 0
    for items in lists_in(document["rows"]):
        parts.append(listed_rows(items, options.spec, seen))
        seen += len(items)
    alike = len({part.values.shape[1:] for part in parts}) == 1
    return Rows.join(parts if alike else [part.sparse() for part in parts])


def rows_in_object(source: Any, options: Options) -> Iterator[Rows]:
    """A dense or sparse array, a list of rows, or a file: a .npy array, or updates sorted by row."""
    if isinstance(source, str | os.PathLike):
        with blamed(os.fspath(source)):
            file = Path(source).open("rb")  # noqa: SIM115
        with file:
            yield from rows_in_object(file, options)
    elif hasattr(source, "read"):
        with blamed(name := str(getattr(source, "name", "<stream>"))), damage_reported():
            yield from _rows_in_file(decompressed(Source(binary(source), name), None), options)
    elif isinstance(source, list | tuple | Iterator):
        yield listed_rows(source, options.spec)
    elif hasattr(source, "tocsr"):
        yield from grouped(read_object(source.tocsr(), options))
    else:
        rows = dense_rows(checks.unmasked(source), options.spec)
        step = max(BATCH_VALUES // max(rows.values.shape[1], 1), 1)
        yield from (rows[start : start + step] for start in range(0, len(rows), step))


def _rows_in_file(source: Source, options: Options) -> Iterator[Rows]:
    if not source.head.startswith(NPY) or options.columns:
        yield from grouped(read_source(source, replace(options, spec=replace(options.spec, kind="general"))))
        return
    array = ArrayStream(source)
    if len(array.shape) == 2 and array.shape[1]:
        yield from (dense_rows(block, options.spec, first) for first, block in array.row_blocks(BATCH_VALUES))
    else:
        yield dense_rows(array.take(array.left).reshape(array.shape), options.spec)


def _require_width(width: int, spec: Spec, where: str) -> None:
    if spec.shape and spec.shape[1] not in (None, width):
        raise InvalidInput(f"{where} has {width} values, but the matrix has {spec.shape[1]} columns")


def dense_rows(array: Array, spec: Spec, first: int = 0) -> Rows:
    if array.ndim not in (1, 2) or not array.shape[-1]:
        raise InvalidInput(f"the array has shape {array.shape}, but must be one row or a matrix of rows")
    _require_width(width := array.shape[-1], spec, "each row")
    values = checks.values(array.ravel(), "value", lambda i: f"row {first + i // width}, column {i % width}")
    return Rows(values.reshape(-1, width))


def listed_rows(items: Any, spec: Spec, first: int = 0) -> Rows:
    indices, values = [], []
    for number, item in enumerate(items, first):
        if isinstance(item, dict) and item.keys() == {"indices", "values"} and all(map(_is_sequence, item.values())):
            if len(item["indices"]) != len(item["values"]):
                raise InvalidInput(
                    f"rows[{number}] has {len(item['indices'])} indices and {len(item['values'])} values"
                )
            indices.append(item["indices"])
            values.append(item["values"])
        elif _is_sequence(item):
            _require_width(len(item), spec, f"rows[{number}]")
            indices.append(range(len(item)))
            values.append(item)
        else:
            raise InvalidInput(f"rows[{number}] is {shown(item)}: {_FORM}")
    starts = np.cumsum([0, *map(len, values)])

    def place(i: int) -> str:
        number = np.searchsorted(starts, i, side="right") - 1
        return f"rows[{first + number}], position {i - starts[number]}"

    flat = checks.values(list(chain.from_iterable(values)), "value", place)
    if len(flat) and all(isinstance(index, range) and index == indices[0] for index in indices):
        return Rows(flat.reshape(len(values), -1))
    return Rows(flat, starts, checks.indices(list(chain.from_iterable(indices)), "index", spec.lengths[1], 0, place))


def _is_sequence(item: object) -> bool:
    return isinstance(item, list | tuple) or (isinstance(item, np.ndarray) and item.ndim == 1)


def grouped(batches: Iterable[Updates]) -> Iterator[Rows]:
    """Updates that are sorted by row, as rows. The last row of a batch waits: the next may go on with it."""
    held, seen = Updates.join([]), 0
    for batch in batches:
        held = Updates.join([held, batch])
        steps = np.diff(held.rows)
        if (steps < 0).any():
            at = int((steps < 0).argmax()) + 1
            raise InvalidInput(
                f"update {seen + at + 1} is in row {held.rows[at]}, after {held.rows[at - 1]}: sort the input by row"
            )
        if len(ends := np.flatnonzero(steps) + 1):
            yield Rows(held.deltas[: ends[-1]], np.r_[0, ends], held.cols[: ends[-1]])
            held, seen = held[ends[-1] :], seen + int(ends[-1])
    if len(held):
        yield Rows(held.deltas, np.array([0, len(held)]), held.cols)
