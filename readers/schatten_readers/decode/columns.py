"""From the records of a table to pieces of the matrix, as a reading says."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from schatten_readers.decode import checks
from schatten_readers.decode.clocks import as_text, seconds_of_day, seconds_of_hour, zone_offsets
from schatten_readers.decode.dense import Dense, Piece
from schatten_readers.decode.numbers import with_numbers
from schatten_readers.decode.times import times
from schatten_readers.options import Options
from schatten_readers.reading import UNDIRECTED, UNKNOWN_PERIOD, Reading
from schatten_readers.records import Place, Records, is_text, nulls_in
from schatten_readers.skipping import valid_parts
from schatten_readers.text.numerals import unquoted
from schatten_sketches.arrays import Array
from schatten_sketches.batch import Updates
from schatten_sketches.errors import InvalidInput, shown
from schatten_sketches.timeline.times import PLAUSIBLE

DASH = "-"
_OPTIONAL = ("direction", "deleted", "operation")
_UNWRAPPED_UPDATE = (
    "this update has no old row to take back, since Debezium's ExtractNewRecordState drops it: read the events "
    "without that transform"
)


def decode(records: Records, reading: Reading, options: Options) -> Iterator[Piece]:
    """Validate and convert the records, which have one column for each of the reading's roles, in that order."""
    records = _complete(_without_dashes(records, reading, options) if reading.has_dashes else records, reading, options)
    for position, (role, column) in enumerate(reading.roles):
        if role in ("delta", "value") or (role in ("row", "col") and not options.text):
            records = with_numbers(records, position, str(column) if role == "value" else role, options)
    return valid_parts(lambda span: _piece(records[span], reading, options), 0, len(records), options)


def _without_dashes(records: Records, reading: Reading, options: Options) -> Records:
    is_keyless = np.False_
    for position, (role, _) in enumerate(reading.roles):
        column = records.columns[position]
        dashes = _dashes_in(column) if role in ("row", "col", "delta") else np.False_
        if role != "delta":
            is_keyless = is_keyless | dashes
        elif dashes.any() and isinstance(column, list):
            records = records.with_column(position, [0 if value == DASH else value for value in column])
        elif dashes.any():
            records = records.with_column(position, pc.if_else(dashes, "0", column))
    options.notes.keyless += int(is_keyless.sum())
    return records.taken(np.flatnonzero(~is_keyless)) if is_keyless.any() else records


def _dashes_in(column: Any) -> Any:
    if isinstance(column, list):
        return np.array([isinstance(value, str) and value == DASH for value in column], bool)
    if not is_text(column) or (pc.min(pc.binary_length(column)).as_py() or 0) > 1:  # this is much quicker to check
        return np.False_
    return np.asarray(pc.equal(column, DASH).fill_null(False))


def _complete(records: Records, reading: Reading, options: Options) -> Records:
    """Return the records that have a value for every role. The others are bad lines."""
    for position, (role, column) in enumerate(reading.roles):
        if role == "operation":
            is_update = _says(records.columns[position], "u")
            records = records.without_bad(
                is_update, lambda _: InvalidInput(_UNWRAPPED_UPDATE), options, may_suggest=False
            )
        elif role not in _OPTIONAL:
            is_lacking = nulls_in(records.columns[position])
            if is_lacking.any():
                name = role if column.name in ("", role) else f"{role} {column}"
                records = records.without_bad(is_lacking, lambda _, n=name: InvalidInput(f"{n} is missing"), options)  # type: ignore[misc]
    return records


def _piece(records: Records, reading: Reading, options: Options) -> Piece:
    by_role, place = {role: own for (role, _), own in zip(reading.roles, records.columns, strict=True)}, records.place
    seconds = _times(by_role, reading, options, place) if "time" in by_role else None
    is_deleted: Any = np.False_
    for role, word in (("deleted", "true"), ("operation", "d")):
        is_deleted = is_deleted | _says(by_role[role], word) if role in by_role else is_deleted
    if reading.is_dense:
        if is_deleted.any():
            raise InvalidInput(f"{place(int(is_deleted.argmax()))}: a vector is deleted: post it to rows with sign=-1")
        labels = checks.keys(by_role["label"], 0, options, place) if "label" in by_role else None
        values, header = _values(records, reading)
        dense = Dense(values, options.next_row(), labels, header, seconds)
        options.notes.height += len(records)
        return dense
    updates = checks.checked(by_role["row"], by_role["col"], by_role.get("delta"), options, place)
    options.notes.has_updates = True
    if seconds is not None:
        updates = replace(updates, times=seconds)
    if is_deleted.any():
        updates = replace(updates, deltas=np.where(is_deleted, -updates.deltas, updates.deltas))
    if "direction" in by_role:
        return _with_mirrors(updates, _says(by_role["direction"], UNDIRECTED), options, place)
    return _with_mirrors(updates, np.True_, options, place) if reading.mirrored else updates


def _times(by_role: dict[str, Any], reading: Reading, options: Options, place: Place) -> Array:
    dates, column = by_role["time"], reading.column("time")
    assert column
    later_by: Array | int = 0
    if column.period == UNKNOWN_PERIOD:
        raise InvalidInput("the times are periods of weeks or of a fiscal year: convert them with .to_timestamp()")
    if column.period:
        ordinals = checks.complete(dates, "time", place).to_numpy()
        dates = pa.array(ordinals.astype(f"M8[{column.period}]").astype("M8[s]"))
    if "clock" in by_role and re.search("%-?[HITR]", options.time_format or ""):  # it covers date and time
        dates = pc.binary_join_element_wise(as_text(dates), as_text(by_role["clock"]), " ")
    elif "clock" in by_role:
        later_by = later_by + seconds_of_day(by_role["clock"], place)
    if "minute" in by_role:
        later_by = later_by + seconds_of_hour(by_role["minute"], place)
    if "zone" in by_role:
        later_by = later_by - zone_offsets(by_role["zone"], place)
    seconds = times(dates, options, place, later_by)
    if reading.time_by_looks and not options.is_file and not options.time_format and seconds.min() < PLAUSIBLE:
        at = int(seconds.argmin())
        raise InvalidInput(
            f"{place(at)}: {column} was the time in earlier batches, but {shown(str(dates[at]))} is none: give columns"
        )
    return seconds


def _says(column: Any, word: str) -> Array:
    return np.asarray(pc.equal(pc.utf8_lower(pc.utf8_trim_whitespace(as_text(column))), word).fill_null(False))


def _with_mirrors(updates: Updates, chosen: Any, options: Options, place: Place) -> Updates:
    chosen = chosen & np.asarray(pc.not_equal(updates.rows, updates.cols))
    mirrors, origins = updates[chosen].transposed(), np.flatnonzero(chosen)
    checks.checked(mirrors.rows, mirrors.cols, None, replace(options, base=None), lambda i: place(origins[i]))
    return joined([updates, mirrors])


def joined(parts: list[Updates]) -> Updates:
    """Join updates whose keys may still be text."""
    whole = Updates.join(parts)
    if len(parts) < 2 or isinstance(parts[0].rows, np.ndarray):
        return whole
    rows, cols = (pa.concat_arrays([getattr(part, side) for part in parts]) for side in ("rows", "cols"))
    return replace(whole, rows=rows, cols=cols)


def _values(records: Records, reading: Reading) -> tuple[Array, list[str] | None]:
    """Return the rows of a dense table, and the names of their columns if they have any."""
    cells, names = list[Array](), list[str]()
    for (role, column), own in zip(reading.roles, records.columns, strict=True):
        if role == "vector":
            return _stacked(own, column.width, records.place), None
        if role == "value":
            cells.append(checks.values(own, f"value {len(cells) + 1}", records.place))
            names.append(column.name)
    return np.array(cells).T, names if any(names) else None


def _stacked(vectors: Any, width: int, place: Place) -> Array:
    if isinstance(vectors, list) and set(map(type, vectors)) == {str}:
        vectors = as_text(vectors)
    if is_text(vectors):
        vectors = pc.split_pattern_regex(pc.utf8_trim(vectors, "[]{}(), \n"), r"[,\s]+")
    flat: Any
    if isinstance(vectors, list):
        lengths = np.array([len(vector) if isinstance(vector, list | tuple | np.ndarray) else 0 for vector in vectors])
        flat = [value for vector in vectors if isinstance(vector, list | tuple | np.ndarray) for value in vector]
    else:
        lengths, flat = pc.list_value_length(vectors).fill_null(0).to_numpy(), pc.list_flatten(vectors)
    width = width or lengths[0]
    odd = (lengths != width) | (lengths == 0)
    if odd.any():
        at = int(odd.argmax())
        raise InvalidInput(f"{place(at)}: the vector has {lengths[at]} values, where the others have {width}")
    if is_text(flat):
        try:
            flat = flat.cast(pa.float64())
        except pa.ArrowInvalid:
            flat = list(map(unquoted, flat.to_pylist()))
    return checks.values(flat, "value", lambda i: place(i // width)).reshape(len(lengths), -1)
