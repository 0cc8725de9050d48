"""The sample of a table whose columns have Arrow's types."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pyarrow as pa

from sketches.readers.decode.encodings import Folded, plain_type
from sketches.readers.sniff.sample import RECORDS, Column, Holds, TableSample

SAMPLE_BYTES = 1 << 20  # of one column


def sample_of(schema: Any, start_of: Callable[[int], Any], length: int | None = None) -> TableSample:
    """`start_of` gives the beginning of the column at a position. Among vectors, those of floats come first."""
    kinds = [plain_type(field.type) for field in schema]
    floats = any(is_list(kind) and pa.types.is_floating(kind.value_type) for kind in kinds)

    def column(position: int, field: Any) -> Column:
        kind, holds = kinds[position], _holds(kinds[position])
        encoded = getattr(field.type, "storage_type", field.type) != kind
        if holds == "vectors" and (encoded or floats != pa.types.is_floating(kind.value_type)):
            holds = "other"
        fetch = partial(_first_values, start_of, position) if holds in ("numbers", "names", "vectors") else list
        return Column(position, field.name, fetch, holds)

    return TableSample([column(*item) for item in enumerate(schema)], len(schema), has_header=True, length=length)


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
    start = start[:1] if is_list(plain_type(start.type)) else start
    while (folded := Folded(start)).plain_bytes > SAMPLE_BYTES:
        start = start[: len(start) // 4]
    plain = folded.unfolded()
    if pa.types.is_decimal(plain.type):
        plain = plain.cast(pa.string()).cast(pa.float64())
    return (plain.cast(pa.float32()) if plain.type == pa.float16() else plain).to_pylist()
