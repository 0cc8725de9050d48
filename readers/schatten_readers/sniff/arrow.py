"""The sample of a table whose columns have Arrow's types."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from schatten_readers.decode.encodings import EncodedColumn, plain_type
from schatten_readers.options import Options
from schatten_readers.reading import UNKNOWN_PERIOD
from schatten_readers.sample import RECORDS, Column, Holds, Sample, require_few_columns
from schatten_readers.sniff.names import names_both_keys
from schatten_sketches.errors import InvalidInput

SAMPLE_BYTES = 1 << 20  # of one column
LEAF = b"schatten:leaf"
_PERIODS = {"Y-DEC": "Y", "A-DEC": "Y", "Q-DEC": "3M", "M": "M", "D": "D", "h": "h", "H": "h", "min": "m", "T": "m"}
_PERIODS |= {"s": "s", "S": "s", "ms": "ms", "L": "ms", "us": "us", "U": "us", "ns": "ns", "N": "ns"}


def sample_of(schema: Any, start_of: Callable[[int], Any], length: int | None = None) -> Sample:
    """Return the sample of a table with this schema.

    `start_of` gives the beginning of the column at a position. If any list column holds floats, lists of integers do
    not count as vectors.
    """
    kinds = [plain_type(field.type) for field in schema]
    floats = any(is_list(kind) and pa.types.is_floating(kind.value_type) for kind in kinds)

    def column(position: int, field: Any) -> Column:
        kind, holds = kinds[position], _holds(kinds[position])
        encoded = getattr(field.type, "storage_type", field.type) != kind
        if holds == "vectors" and (encoded or floats != pa.types.is_floating(kind.value_type)):
            holds = "other"
        period = _period_of(field)
        if period:
            return Column(position, field.name, list, "times", period)
        return Column(
            position, field.name, list if holds == "other" else partial(_first_values, start_of, position), holds
        )

    columns = [column(*item) for item in enumerate(schema)]
    leaves = {field.name for field in schema if field.metadata and LEAF in field.metadata}
    plain = (field.name for field in schema if field.name not in leaves and not pa.types.is_struct(field.type))
    is_nested = bool(leaves) and not names_both_keys(plain)
    return Sample(columns, len(schema), has_header=True, length=length, log="nested" if is_nested else None)


def with_leaves(schema: Any, options: Options) -> tuple[Any, list[tuple[str, ...]]]:
    """Return the schema with a column added for each field within a struct, and the path of each column.

    Nothing is added if the top-level columns are enough.
    """
    fields = list(schema)
    paths: list[tuple[str, ...]] = [(field.name,) for field in schema]
    structs: list[tuple[tuple[str, ...], Any]] = [
        ((field.name,), field.type) for field in schema if pa.types.is_struct(field.type)
    ]
    if not structs:
        return schema, paths
    plain = [field for field in schema if not pa.types.is_struct(field.type)]
    will_do = names_both_keys(field.name for field in plain) or any(_holds(field.type) == "vectors" for field in plain)
    if not options.has_expressions and ("." not in options.columns if options.columns else will_do):
        return schema, paths
    for path, kind in structs:
        for field in kind:
            require_few_columns(len(fields) + len(structs))
            if pa.types.is_struct(field.type):
                structs.append(((*path, field.name), field.type))
                continue
            name = ".".join((*path, field.name))
            if name not in schema.names:
                fields.append(pa.field(name, field.type, metadata={LEAF: b""}))
                paths.append((*path, field.name))
    return pa.schema(fields), paths


def leaf_of(batch: Any, path: tuple[str, ...]) -> Any:
    """Return a column of a record batch, or a field within one."""
    column = batch.column(path[0])
    for name in path[1:]:
        column.validate()
        column = pc.struct_field(column, [name])
    return column


def _period_of(field: Any) -> str | None:
    """Return the numpy unit of a column of pandas periods, or None for any other. It works without pandas."""
    metadata = field.metadata or {}
    if getattr(field.type, "extension_name", None) == "pandas.period":
        described = field.type.__arrow_ext_serialize__()
    elif metadata.get(b"ARROW:extension:name") == b"pandas.period":
        described = metadata.get(b"ARROW:extension:metadata", b"")
    else:
        return None
    found = re.search(rb'"freq": *"[0-9]*([^"]*)"', described)
    return _PERIODS.get(found[1].decode(errors="replace") if found else "", UNKNOWN_PERIOD)


def is_list(kind: Any) -> bool:
    return pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)


def _holds(kind: Any) -> Holds:
    if pa.types.is_temporal(kind):
        return "times" if pa.types.is_timestamp(kind) or pa.types.is_date(kind) else "spans"
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind) or kind == pa.bool_():
        return "numbers"
    if kind in (pa.string(), pa.large_string(), pa.string_view()):
        return "names"
    numbers = is_list(kind) and (pa.types.is_integer(kind.value_type) or pa.types.is_floating(kind.value_type))
    return "vectors" if numbers else "other"


def _first_values(start_of: Callable[[int], Any], position: int) -> list[Any]:
    start = start_of(position)[:RECORDS]
    start = start[:3] if is_list(plain_type(start.type)) else start
    try:
        while (folded := EncodedColumn(start)).plain_bytes > SAMPLE_BYTES:
            start = start[: len(start) // 4]
        plain = folded.unfolded()
    except pa.ArrowException as error:
        raise InvalidInput(f"the Arrow data is damaged: {error}") from None
    if pa.types.is_temporal(plain.type):
        return _moments(plain)
    if pa.types.is_decimal(plain.type):
        plain = plain.cast(pa.string()).cast(pa.float64())
    return (plain.cast(pa.float32()) if plain.type == pa.float16() else plain).to_pylist()


def _moments(column: Any) -> list[Any]:
    """Return times in Python's types, without nanoseconds. Return [] if one does not fit, as after the year 9999."""
    try:
        if getattr(column.type, "unit", None) == "ns":
            in_microseconds = pa.time64("us") if pa.types.is_time(column.type) else pa.duration("us")
            is_stamp = pa.types.is_timestamp(column.type)
            column = column.cast(pa.timestamp("us", column.type.tz) if is_stamp else in_microseconds, safe=False)
        return column.to_pylist()
    except (pa.ArrowException, OverflowError, ValueError, LookupError):
        return []
