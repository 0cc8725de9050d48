"""Data frames, and other tables in memory, as Arrow tables."""

from typing import Any

import pyarrow as pa

from sketches.errors import InvalidInput
from sketches.readers.checks import Options
from sketches.readers.roles import names_both_indices


def arrow_table(source: Any, options: Options) -> Any:
    if hasattr(source, "iloc"):
        return _from_pandas(source, options)
    try:
        return pa.table(source)
    except (pa.ArrowException, ValueError, TypeError) as error:
        raise InvalidInput(f"the table cannot be read: {error}") from None


def _from_pandas(frame: Any, options: Options) -> Any:
    if frame.ndim != 2:
        raise InvalidInput("a series is not a table of updates: call .reset_index() on it")
    names = list(map(str, frame.columns))
    crossed = frame.columns.name is not None or len(frame) == len(names)
    if crossed and not options.columns and not names_both_indices(names):
        raise InvalidInput(
            "this frame may be a matrix or a list of updates: pass .to_numpy() for a matrix, or columns='row,col,delta'"
        )
    return pa.table([_column(frame.iloc[:, j]) for j in range(len(names))], names=names)


def _column(series: Any) -> Any:
    """One of mixed types becomes text, which does harm only if the column is used."""
    try:
        return pa.Array.from_pandas(series)
    except (pa.ArrowException, OverflowError):
        return pa.array(list(map(str, series)), mask=series.isna().to_numpy())
