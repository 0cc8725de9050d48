"""Whole rows: as JSON, as a dense table or array, or as updates that are sorted by row."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, groupby
from typing import Any

import numpy as np

from schatten_readers import text
from schatten_readers.compression import decompressed
from schatten_readers.decode import checks
from schatten_readers.decode.dense import Dense, Piece, require_width
from schatten_readers.decode.times import times
from schatten_readers.formats import parser_errors_reported, read_source
from schatten_readers.formats.frames import has_times_in_index
from schatten_readers.formats.item_lists import is_list
from schatten_readers.formats.json_documents import document_in, runs_of
from schatten_readers.inputs import errors_prefixed_for, pieces_in
from schatten_readers.objects import array_of, is_sparse
from schatten_readers.options import Options
from schatten_readers.skipping import valid_parts
from schatten_readers.sniff.format import format_of
from schatten_readers.sniff.names import is_the_time, names_both_keys
from schatten_readers.source import Source
from schatten_sketches.arrays import Array, Bytes
from schatten_sketches.batch import Rows, Updates
from schatten_sketches.errors import InvalidInput, shown
from schatten_sketches.spec import Spec

_FORM = 'send {"rows": [[…], …]}, each row a list of numbers or {"indices": […], "values": […]}; or a dense table'


def rows_in_body(body: Bytes, options: Options) -> Rows:
    with parser_errors_reported():
        source = decompressed(Source.of(body), options.limit, options.content_encoding)
        if format_of(source, options) == "json" and text.opening(source, options).startswith("{"):
            parts = _in_document(document_in(source, options), options)
        else:
            options = replace(options, content_encoding="", layout=options.layout or "dense")
            parts = list(as_rows(read_source(source, options), options.spec))
    if not parts:
        return _listed_rows([], options, 0)
    alike = len({part.values.shape[1:] for part in parts}) == 1
    return Rows.join(parts if alike else [part.sparse() for part in parts])


def _in_document(document: Any, options: Options) -> list[Rows]:
    fields = {"rows", "times"} if options.timed else {"rows"}
    if not (
        isinstance(document, dict)
        and {"rows"} <= document.keys() <= fields
        and all(isinstance(value, list) for value in document.values())
    ):
        raise InvalidInput(f"the body has other fields than a list of rows: {_FORM}")
    seconds = None
    if "times" in document and options.time is None:
        listed = chain.from_iterable(run.plain(options)[0] for run in runs_of(document["times"], ""))
        seconds = times(list(listed), options, lambda i: f"times[{i}]")
    parts, seen = list[Rows](), 0
    for run in runs_of(document["rows"], ""):
        items, _ = run.plain(options)
        parts += _valid_rows(items, options, seen, seconds)
        seen += len(items)
    if seconds is not None and len(seconds) != seen:
        raise InvalidInput(f"there are {seen:,} rows and {len(seconds):,} times")
    return parts


def _valid_rows(items: Sequence[Any], options: Options, first: int = 0, seconds: Array | None = None) -> Iterator[Rows]:
    def part(span: slice) -> Rows:
        rows = _listed_rows(items[span], options, first + span.start)
        return rows if seconds is None else replace(rows, times=seconds[first:][span])

    if items:
        options.require_no_expressions("a list of rows")
    return valid_parts(part, 0, len(items), options)


def rows_in_object(source: Any, options: Options) -> Iterator[Rows]:
    """Read a list of rows, or whatever else holds a dense matrix or updates that are sorted by row."""
    is_series = hasattr(source, "iloc") and source.ndim == 1  # a frame's column of vectors
    if is_series or (isinstance(source, list | tuple | Iterator) and not hasattr(source, "read")):
        yield from _valid_rows(list(source), options)
        return
    if is_sparse(source):
        yield from _sparse_rows(source.tocsr() if hasattr(source, "tocsr") else source, options)
        return
    if (
        hasattr(source, "__arrow_c_stream__")
        and hasattr(source, "__array__")
        and not (options.columns or options.layout or options.has_expressions)
    ):
        array = array_of(source)  # in a numeric frame every column is a value, except a time that is needed
        timed = options.timed and (any(map(is_the_time, _column_names(source))) or has_times_in_index(source))
        source = array if array.dtype.kind in "biuf" and not timed else source
        options = replace(options, layout="dense") if timed and not names_both_keys(_column_names(source)) else options
    with errors_prefixed_for(source):
        yield from as_rows(pieces_in(source, options), options.spec)


def _sparse_rows(source: Any, options: Options) -> Iterator[Rows]:
    """Yield a sparse matrix as rows, empty ones too: each counts in the mean, and has its own time and score."""
    batches: Any = pieces_in(source, options)
    entries = Updates.join(list(batches))
    height = source.shape[0]
    if height:
        yield Rows(entries.deltas, np.searchsorted(entries.rows, np.arange(height + 1)), entries.cols)


def _column_names(frame: Any) -> list[str]:
    return list(map(str, getattr(frame, "column_names", None) or getattr(frame, "columns", ())))


def as_rows(pieces: Iterable[Piece], spec: Spec) -> Iterator[Rows]:
    for kind, alike in groupby(pieces, type):
        run: Any = alike
        yield from (dense.rows(spec) for dense in run) if kind is Dense else grouped(run)


def _listed_rows(items: Any, options: Options, first: int) -> Rows:
    spec, base, indices, values = options.spec, options.base or 0, [], []
    for number, item in enumerate(items, first):
        item = array_of(item) if hasattr(item, "detach") else item
        if isinstance(item, dict) and item.keys() == {"indices", "values"} and all(map(is_list, item.values())):
            if len(item["indices"]) != len(item["values"]):
                raise InvalidInput(
                    f"rows[{number}] has {len(item['indices'])} indices and {len(item['values'])} values"
                )
            indices.append(item["indices"])
            values.append(item["values"])
        elif is_list(item):
            require_width(len(item), spec, f"rows[{number}]")
            indices.append(range(base, base + len(item)))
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
    return Rows(flat, starts, checks.indices(list(chain.from_iterable(indices)), "index", spec.lengths[1], base, place))


def grouped(batches: Iterable[Updates]) -> Iterator[Rows]:
    """Group updates that are sorted by row into rows. A batch's last row is held back, as the next may continue it."""
    held, seen = Updates.join([]), 0
    for batch in batches:
        held = Updates.join([held, batch])
        steps = np.diff(held.rows)
        if (steps < 0).any():
            at = int((steps < 0).argmax()) + 1
            raise InvalidInput(
                f"update {seen + at + 1} is in row {held.rows[at]}, after {held.rows[at - 1]}: sort the input by row"
            )
        ends = np.flatnonzero(steps) + 1
        if len(ends):
            yield _as_rows(held[: ends[-1]], np.r_[0, ends])
            held, seen = held[ends[-1] :], seen + int(ends[-1])
    if len(held):
        yield _as_rows(held, np.array([0, len(held)]))


def _as_rows(updates: Updates, starts: Array) -> Rows:
    """Return the updates as rows that begin at `starts`. A row's time is that of its first update."""
    return Rows(
        updates.deltas, starts, updates.cols, times=None if updates.times is None else updates.times[starts[:-1]]
    )
