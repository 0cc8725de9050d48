"""From the columns of a table to a piece of the matrix, as a reading says."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from schatten_readers.decode import checks
from schatten_readers.decode.checks import Place
from schatten_readers.decode.clocks import as_text, seconds_of_day, seconds_of_hour, zone_offsets
from schatten_readers.decode.dense import Dense, Piece
from schatten_readers.decode.times import times
from schatten_readers.options import Notes, Options
from schatten_readers.reading import UNDIRECTED, UNKNOWN_PERIOD, Reading
from schatten_sketches.arrays import Array
from schatten_sketches.batch import Updates
from schatten_sketches.errors import InvalidInput, shown


def decode(columns: Sequence[Any], reading: Reading, options: Options, place: Place) -> Piece:
    """Validate and convert the columns: one list or array for each entry of `reading.uses`, in that order."""
    if reading.is_dense or not (reading.absent or options.skip_bad_lines):
        return _decoded(columns, reading, options, place)
    notes = Notes()  # a piece that is refused is tried again in halves, and must not be counted twice
    columns, place = _present(columns, reading, replace(options, notes=notes), place)
    piece = _decoded(columns, reading, options, place)
    options.notes.include(notes)
    return piece


def _decoded(columns: Sequence[Any], reading: Reading, options: Options, place: Place) -> Piece:
    count = len(columns[0])
    by_role = dict(zip(reading.uses.values(), columns, strict=True))
    by_role |= {role: pa.repeat(constant, count) for role, constant in reading.constants.items()}
    seconds = _times(by_role, reading, options, place) if "time" in by_role else None
    if reading.is_dense:
        labels = checks.keys(by_role["label"], 0, options, place) if "label" in by_role else None
        cells = [column for column, role in zip(columns, reading.uses.values(), strict=True) if role == "value"]
        values = _side_by_side(cells, place) if cells else _stacked(by_role["vector"], place)
        dense = Dense(values, options.next_row(), labels, reading.header, seconds)
        options.notes.height += count
        return dense
    updates = checks.checked(by_role["row"], by_role["col"], by_role.get("delta"), options, place)
    updates = updates if seconds is None else replace(updates, times=seconds)
    if "direction" in by_role:
        return _with_mirrors(updates, _says_undirected(by_role["direction"]), options, place)
    return _with_mirrors(updates, np.True_, options, place) if reading.mirrored else updates


def _present(columns: Sequence[Any], reading: Reading, options: Options, place: Place) -> tuple[Sequence[Any], Place]:
    """Return the columns without the records that must be left out, and the place of each remaining record.

    A record is left out if its row or col is a "no value" marker or, when bad lines are skipped, if it has a null.
    """
    absent, lacking = np.False_, np.False_
    for column, role in zip(columns, reading.uses.values(), strict=True):
        if reading.absent and role in ("row", "col"):
            absent = absent | _among(column, reading.absent)
        if options.skip_bad_lines and isinstance(column, pa.Array | pa.ChunkedArray) and column.null_count:
            nulls = np.asarray(column.is_null())
            lacking, missing = lacking | nulls, (role, int(nulls.argmax()))
    if not (absent.any() or lacking.any()):
        return columns, place
    if lacking.any():
        options.notes.skip(InvalidInput(f"{place(missing[1])}: {missing[0]} is missing"), int(lacking.sum()))
    options.notes.keyless += int(np.sum(absent & ~lacking))
    kept = np.flatnonzero(~(absent | lacking))
    taken = [[column[i] for i in kept] if isinstance(column, list) else column.take(kept) for column in columns]
    return taken, lambda i: place(int(kept[i]))


def _among(column: Any, marks: list[str]) -> Any:
    if isinstance(column, list | np.ndarray):
        return np.array([isinstance(value, str) and value in marks for value in column], bool)
    if column.type not in (pa.string(), pa.large_string()):
        return np.False_
    if not len(column) or (pc.min(pc.binary_length(column)).as_py() or 0) > max(map(len, marks)):
        return np.False_  # every value is longer than the markers, which is much quicker to check
    return np.asarray(pc.is_in(column, pa.array(marks, column.type)))


def _times(by_role: dict[str, Any], reading: Reading, options: Options, place: Place) -> Array:
    dates = by_role["time"]
    later_by: Array | int = 0
    if reading.period == UNKNOWN_PERIOD:
        raise InvalidInput("the times are periods of weeks or of a fiscal year: convert them with .to_timestamp()")
    if reading.period:
        ordinals = checks.complete(dates, "time", place).to_numpy()
        dates = pa.array(ordinals.astype(f"M8[{reading.period}]").astype("M8[s]"))
    if "clock" in by_role and re.search("%-?[HITR]", options.time_format or ""):  # it covers date and time
        dates = pc.binary_join_element_wise(as_text(dates), as_text(by_role["clock"]), " ")
    elif "clock" in by_role:
        later_by = later_by + seconds_of_day(by_role["clock"], place)
    if "minute" in by_role:
        later_by = later_by + seconds_of_hour(by_role["minute"], place)
    if "zone" in by_role:
        later_by = later_by - zone_offsets(by_role["zone"], place)
    return times(dates, options, place, later_by)


def _says_undirected(column: Any) -> Array:
    return np.asarray(pc.equal(pc.utf8_lower(pc.utf8_trim_whitespace(as_text(column))), UNDIRECTED).fill_null(False))


def _with_mirrors(updates: Updates, chosen: Any, options: Options, place: Place) -> Updates:
    chosen = chosen & np.asarray(pc.not_equal(updates.rows, updates.cols))
    mirrors, origins = updates[chosen].transposed(), np.flatnonzero(chosen)
    checks.checked(mirrors.rows, mirrors.cols, None, replace(options, base=None), lambda i: place(origins[i]))
    joined = Updates.join([updates, mirrors])
    if not options.text:
        return joined
    rows, cols = pa.concat_arrays([updates.rows, mirrors.rows]), pa.concat_arrays([updates.cols, mirrors.cols])
    return replace(joined, rows=rows, cols=cols)


def _side_by_side(columns: list[Any], place: Place) -> Array:
    return np.array([checks.values(column, f"value {j + 1}", place) for j, column in enumerate(columns)]).T


def _stacked(vectors: Any, place: Place) -> Array:
    if isinstance(vectors, list):
        lengths = np.array([len(vector) if isinstance(vector, list | tuple | np.ndarray) else 0 for vector in vectors])
        flat = [value for vector in vectors if isinstance(vector, list | tuple | np.ndarray) for value in vector]
    else:
        lengths, flat = pc.list_value_length(vectors).fill_null(0).to_numpy(), pc.list_flatten(vectors)
    if not len(lengths):
        return np.empty((0, 1))
    odd = (lengths != lengths[0]) | (lengths == 0)
    if odd.any():
        at = int(odd.argmax())
        raise InvalidInput(
            f"{place(at)}: the vector has {shown(int(lengths[at]))} values, where the first has {lengths[0]}"
        )
    return checks.values(flat, "value", lambda i: place(i // lengths[0])).reshape(len(lengths), -1)
