"""Data frames, and other tables in memory."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from schatten_readers.decode.dense import Piece
from schatten_readers.formats.columnar import Unfolder, require_plain
from schatten_readers.options import Options
from schatten_readers.records import Records
from schatten_readers.sample import RECORDS, Column
from schatten_readers.sniff.arrow import leaf_of, sample_of, with_leaves
from schatten_readers.sniff.names import is_the_time, names_both_keys
from schatten_readers.sniff.suggestions import DENSE
from schatten_readers.tables import Wanted, read_table
from schatten_sketches.errors import InvalidInput, Suggestion


def read_frame(source: Any, options: Options) -> Iterator[Piece]:
    if hasattr(source, "iloc"):
        return _read_pandas(source, options)
    try:
        if isinstance(source, Mapping):
            source = {name: _for_arrow(column) for name, column in source.items()}
        return Unfolder(options).read_batches(pa.table(source).to_batches())
    except (pa.ArrowException, ValueError, TypeError) as error:
        raise InvalidInput(f"the table cannot be read: {error}") from None


def _for_arrow(column: Any) -> Any:
    """Convert the numpy arrays that Arrow refuses: 2-D ones, and times in a unit such as minutes, hours or weeks."""
    if not isinstance(column, np.ndarray):
        return column
    if column.ndim == 2 and column.shape[1]:
        return pa.FixedSizeListArray.from_arrays(column.ravel(), column.shape[1])
    is_coarse = column.dtype.kind == "M" and np.datetime_data(column.dtype)[0] in ("Y", "M", "W", "h", "m")
    return column.astype("M8[s]") if is_coarse else column


def _read_pandas(frame: Any, options: Options) -> Iterator[Piece]:
    if frame.ndim != 2:
        raise InvalidInput("a series is not a table of updates: call .reset_index() on it")
    if frame.empty:
        return
    names = list(map(str, frame.columns))
    table = pa.table([_column(frame.iloc[:, j]) for j in range(len(names))], names=names)
    schema, paths = with_leaves(table.schema, options)
    table = pa.table([*table.columns, *(leaf_of(table, path) for path in paths[len(names) :])], schema=schema)
    is_timed = options.timed and has_times_in_index(frame) and not _names_times(table, options)
    if is_timed:
        table = table.append_column(str(frame.index.name or "time"), _column(frame.index.to_series()))
    sample = sample_of(table.schema, lambda j: table.column(j)[:RECORDS].combine_chunks(), len(frame))
    if not is_timed and (type(frame.index).__name__ != "RangeIndex" or frame.index.name is not None):
        sample = replace(sample, labels=Column(table.num_columns, "", frame.index[:RECORDS].tolist))
    is_stated = options.columns or options.select or options.layout or names_both_keys(names)

    def fetch(wanted: Wanted) -> Iterator[Records]:
        if len(frame) == len(names) and "row" in wanted.values() and not is_stated:
            updates = Suggestion({"layout": "updates"}, "it lists updates")
            raise InvalidInput("this frame may be a matrix or a list of updates", DENSE, updates)
        whole = table.append_column("", _column(frame.index.to_series())) if sample.labels in wanted else table
        require_plain(whole.schema, wanted)
        unfolder = Unfolder(options)
        for batch in whole.to_batches():
            yield from unfolder.records([batch.column(column.position) for column in wanted])

    own = _with_time(options, table.column_names[-1]) if is_timed else options
    yield from read_table(replace(sample, is_matrix=frame.columns.name is not None), fetch, own)


def has_times_in_index(frame: Any) -> bool:
    return type(getattr(frame, "index", None)).__name__ in ("DatetimeIndex", "PeriodIndex")


def _names_times(table: Any, options: Options) -> bool:
    """Say whether the frame has another column for the time, or the caller has named one."""
    if options.columns is None:
        return any(map(is_the_time, table.column_names))
    name = dict(options.column_items).get("time")
    return name is not None and (options.by_position or name.casefold() in map(str.casefold, table.column_names))


def _with_time(options: Options, name: str) -> Options:
    """Return the options with this last column added to `columns` as the time, if that is given and has none."""
    if options.columns is None or "time" in dict(options.column_items):
        return options
    return replace(options, columns=f"{options.columns},time:{name}" if options.by_name else f"{options.columns},time")


def _column(series: Any) -> Any:
    """Convert a column to Arrow. One of mixed types becomes text, which does harm only if it is used."""
    try:
        return pa.Array.from_pandas(series.dt.to_timestamp() if str(series.dtype).startswith("period") else series)
    except (pa.ArrowException, OverflowError):
        return pa.array(list(map(str, series)), mask=series.isna().to_numpy())
