"""Data frames, and other tables in memory."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pyarrow as pa

from sketches.errors import Cure, InvalidInput
from sketches.readers.decode.dense import Piece
from sketches.readers.formats.columnar import Records, require_plain
from sketches.readers.options import Options
from sketches.readers.sniff.arrow import sample_of
from sketches.readers.sniff.cures import DENSE
from sketches.readers.sniff.names import names_both_keys
from sketches.readers.sniff.sample import RECORDS, Column
from sketches.readers.sniff.table import sniff


def read_frame(source: Any, options: Options) -> Iterator[Piece]:
    if hasattr(source, "iloc"):
        return _read_pandas(source, options)
    try:
        return Records(options).read_batches(pa.table(source).to_batches())
    except (pa.ArrowException, ValueError, TypeError) as error:
        raise InvalidInput(f"the table cannot be read: {error}") from None


def _read_pandas(frame: Any, options: Options) -> Iterator[Piece]:
    if frame.ndim != 2:
        raise InvalidInput("a series is not a table of updates: call .reset_index() on it")
    if frame.empty:
        return
    names = list(map(str, frame.columns))
    table = pa.table([_column(frame.iloc[:, j]) for j in range(len(names))], names=names)
    sample = sample_of(table.schema, lambda j: table.column(j)[:RECORDS].combine_chunks(), len(frame))
    if type(frame.index).__name__ != "RangeIndex" or frame.index.name is not None:
        sample = replace(sample, labels=Column(len(names), "", frame.index[:RECORDS].tolist))
    reading = sniff(replace(sample, is_matrix=frame.columns.name is not None), options)
    told = options.columns or options.layout or names_both_keys(names)
    if len(frame) == len(names) and not (told or reading.is_dense):
        updates = Cure({"layout": "updates"}, "it lists updates")
        raise InvalidInput("this frame may be a matrix or a list of updates", DENSE, updates)
    if len(names) in reading.uses:
        table = table.append_column("", _column(frame.index.to_series()))
    require_plain(table.schema, reading)
    records = Records(options)
    for batch in table.to_batches():
        yield from records.read([batch.column(position) for position in reading.uses], reading)


def _column(series: Any) -> Any:
    """Convert a column to Arrow. One of mixed types becomes text, which does harm only if it is used."""
    try:
        return pa.Array.from_pandas(series)
    except (pa.ArrowException, OverflowError):
        return pa.array(list(map(str, series)), mask=series.isna().to_numpy())
