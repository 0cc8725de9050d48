"""Validation of columns of any type, on their way into a batch of updates."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from schatten_readers.decode.encodings import EncodedColumn, plain_type
from schatten_readers.options import Options
from schatten_readers.records import Place, is_arrow
from schatten_sketches.arrays import EXACT_LIMIT, Array
from schatten_sketches.batch import Updates
from schatten_sketches.errors import InvalidInput, Suggestion, shown
from schatten_sketches.patterns import SURROGATE
from schatten_sketches.spec import INDEX_LIMIT, SIDES

MAX_DELTA = 1e100
BATCH = 1 << 18  # updates that a reader yields at a time, where it has the choice


def checked(rows: Any, cols: Any, deltas: Any, options: Options, place: Place) -> Updates:
    """Validate lists, numpy arrays or Arrow arrays, and return them as updates.

    Text keys stay text, as Arrow arrays, until `keys.indexed`.
    """
    lengths = [len(column) for column in (rows, cols, deltas) if column is not None]
    if len(set(lengths)) > 1:
        raise InvalidInput(f"rows, cols and deltas must be equally long, but have {lengths} items")
    rows, cols = keys(rows, 0, options, place), keys(cols, 1, options, place)
    return Updates(rows, cols, np.ones(lengths[0]) if deltas is None else values(deltas, "delta", place))


def aligned(columns: list[Iterator[Any]], describe_mismatch: Callable[[int, int], str]) -> Iterator[list[Any]]:
    """Yield equally long slices of columns that arrive in pieces of different lengths.

    If one column ends early, `describe_mismatch` gives the error message, from that column's position and length.
    """
    parts: list[Any] = [()] * len(columns)
    seen = 0
    while True:
        parts = [part if len(part) else next(column, ()) for part, column in zip(parts, columns, strict=True)]
        count = min(map(len, parts))
        if not count:
            break
        yield [part[:count] for part in parts]
        parts, seen = [part[count:] for part in parts], seen + count
    if any(map(len, parts)):
        raise InvalidInput(describe_mismatch(list(map(len, parts)).index(0), seen))


def keys(column: Any, axis: int, options: Options, place: Place) -> Any:
    """Validate and return the row keys (axis 0) or the col keys (axis 1)."""
    name = SIDES[axis]
    if options.text:
        return _texts(column, name, place)
    return indices(column, name, options.spec.lengths[axis], options.base or 0, place)


def require_flat(kind: Any, name: str) -> None:
    if pa.types.is_nested(plain_type(kind)):
        raise InvalidInput(f"{name} has type {shown(str(kind))}, but must be one value in each record")


def indices(column: Any, name: str, length: int, base: int, place: Place) -> Array:
    def refuse(i: int, value: Any) -> InvalidInput:
        fault, *suggestions = _index_fault(value, length, base)
        return InvalidInput(f"{place(i)}: {name} {shown(value)} {fault}", *suggestions)

    items = _items(column, name, place)
    if isinstance(items, list):  # item by item: numpy would round a long integer in a list that has a float
        for i, value in enumerate(items):
            whole = type(value) is int or (type(value) is float and value.is_integer() and value < EXACT_LIMIT)
            if not (whole and base <= value < length + base):
                raise refuse(i, value)
        return np.array([int(value) - base for value in items], np.int64)
    if len(items) and items.dtype.kind == "f":
        exact = min(EXACT_LIMIT, 2.0 ** (np.finfo(items.dtype).nmant + 1))
        bad = (items != np.floor(items)) | ~(abs(items) < exact)
        if bad.any():
            i = int(bad.argmax())
            raise refuse(i, items[i].item())
    elif len(items) and items.dtype.kind not in "iu":
        raise refuse(0, items[:1].tolist()[0])
    result = items.astype(np.int64, copy=False)
    result = result - base if base else result
    if len(result) and result.view(np.uint64).max() >= length:  # a negative index is a huge unsigned one
        i = int((result.view(np.uint64) >= length).argmax())
        raise refuse(i, items[i].item())
    return result


def _index_fault(value: Any, length: int, base: int) -> tuple[str, *tuple[Suggestion, ...]]:
    """Return why a value is not a valid index, followed by any suggested options."""
    if isinstance(value, str):
        return "is not an index", Suggestion({"keys": "text"}, "the keys are names")
    if type(value) not in (int, float) or (isinstance(value, float) and not value.is_integer()):
        return ("is not a whole number",)
    if value < base:
        return f"is below the first index, {base}", *[Suggestion({"base": 0}, "indices start at 0")] * (value == 0)
    if value < length + base:
        return ("is too large to be exact as a float: write it as an integer",)
    fault = f"is out of range: the last index is {length + base - 1}"
    if length == INDEX_LIMIT:
        return fault, Suggestion({"keys": "text"}, "the keys are names")
    return fault, *[Suggestion({"base": 1}, "indices start at 1")] * (value == length)


def values(column: Any, name: str, place: Place) -> Array:
    def refuse(i: int, value: Any) -> InvalidInput:
        return InvalidInput(f"{place(i)}: {name} {shown(value)} is not a finite real number within ±{MAX_DELTA:g}")

    items = _items(column, name, place)
    if isinstance(items, list):
        for i, value in enumerate(items):
            if type(value) not in (int, float) or not abs(value) <= MAX_DELTA:
                raise refuse(i, value)
        return np.array(items, np.float64)
    if len(items) and items.dtype.kind not in "biuf":
        raise refuse(0, items[:1].tolist()[0])
    result = items if items.dtype == np.float32 else items.astype(np.float64, copy=False)
    if len(result) and not (float(result.min()) >= -MAX_DELTA and float(result.max()) <= MAX_DELTA):
        i = int((~(abs(result.astype(np.float64)) <= MAX_DELTA)).argmax())
        raise refuse(i, result[i].item())
    return result


def _items(column: Any, name: str, place: Place) -> Array | list[Any]:
    """Return a numeric array where the column has one type, or else a list of Python values."""
    if is_arrow(column):
        column = complete(column, name, place)
        if pa.types.is_decimal(column.type):
            column = column.cast(pa.string()).cast(pa.float64())
        column = column.to_numpy(zero_copy_only=False)
    if isinstance(column, np.ndarray) and column.dtype != object:
        return column
    return [item.item() if isinstance(item, np.generic) else item for item in column]


def complete(column: Any, name: str, place: Place) -> Any:
    """Return an Arrow column as one plain array. Raise `InvalidInput` if a value is missing."""
    require_flat(column.type, name)
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if column.type != plain_type(column.type):
        column = EncodedColumn(column).unfolded()
    if column.null_count:
        first = pc.index(column.is_null(), True).as_py()
        raise InvalidInput(f"{place(first)}: {name} is missing: fill it in, or remove the update")
    return column


def _texts(column: Any, name: str, place: Place) -> Any:
    """Return text keys as an Arrow array of large strings. An integer becomes its decimal text."""
    if isinstance(column, np.ndarray) and column.dtype.kind in "iuU":
        column = pa.array(column)
    if not is_arrow(column):
        items = list(_items(column, name, place))
        for i, item in enumerate(items):
            if type(item) is not int and not (type(item) is str and _encodable(item)):
                hint = " is missing" if item is None or (isinstance(item, float) and math.isnan(item)) else ""
                raise InvalidInput(f"{place(i)}: {name} {shown(item)}{hint or ' is not text or an integer'}")
        column = pa.array(map(str, items), pa.large_string())
        if "" not in items:
            return column
    column = complete(column, name, place)
    if not (pa.types.is_integer(column.type) or column.type in (pa.string(), pa.large_string(), pa.string_view())):
        raise InvalidInput(f"{place(0)}: {name} has type {column.type}, but a key is text or an integer")
    column = column.cast(pa.large_string())
    lengths = pc.binary_length(column)
    if len(column) and pc.min(lengths).as_py() == 0:
        raise InvalidInput(f"{place(pc.index(lengths, 0).as_py())}: {name} is empty: name it, or remove the update")
    return column


def _encodable(text: str) -> bool:
    """Say whether text can be encoded as UTF-8. JSON can hold half of a surrogate pair, which cannot."""
    return text.isascii() or not SURROGATE.search(text)
