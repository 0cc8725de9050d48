"""From the columns of a table to a piece of the matrix, as a reading says."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sketches.arrays import Array
from sketches.batch import Updates
from sketches.errors import InvalidInput, shown
from sketches.readers.decode import checks
from sketches.readers.decode.checks import Place
from sketches.readers.decode.dense import Dense, Piece
from sketches.readers.decode.times import times
from sketches.readers.options import Options
from sketches.readers.reading import UNDIRECTED, Reading


def decode(columns: Sequence[Any], reading: Reading, options: Options, place: Place) -> Piece:
    """Check and convert lists or arrays, one for each of the reading's uses in its order."""
    count = len(columns[0])
    by_role = dict(zip(reading.uses.values(), columns, strict=True))
    by_role |= {role: pa.repeat(constant, count) for role, constant in reading.constants.items()}
    if "clock" in by_role:
        by_role["time"] = _with_clock(by_role["time"], by_role["clock"])
    seconds = times(by_role["time"], options, place) if "time" in by_role else None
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


def _as_text(column: Any) -> Any:
    return (
        pa.array(map(str, column), pa.string()) if isinstance(column, list | np.ndarray) else column.cast(pa.string())
    )


def _with_clock(dates: Any, clocks: Any) -> Any:
    return pc.binary_join_element_wise(_as_text(dates), _as_text(clocks), " ")


def _says_undirected(column: Any) -> Array:
    return np.asarray(pc.equal(pc.utf8_lower(pc.utf8_trim_whitespace(_as_text(column))), UNDIRECTED).fill_null(False))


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
    if (odd := (lengths != lengths[0]) | (lengths == 0)).any():
        at = int(odd.argmax())
        raise InvalidInput(
            f"{place(at)}: the vector has {shown(int(lengths[at]))} values, where the first has {lengths[0]}"
        )
    return checks.values(flat, "value", lambda i: place(i // lengths[0])).reshape(len(lengths), -1)
