"""The sketch file: a prefix, a JSON header, the values and a CRC-32. docs/format.md specifies it."""

import json
import re
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Literal, get_args

import numpy as np

from schatten_sketches.arrays import EPS, MAX_SUM, Array, Bytes
from schatten_sketches.batch import Updates
from schatten_sketches.encoding import key_members
from schatten_sketches.errors import InvalidInput
from schatten_sketches.kinds import kind_of
from schatten_sketches.spec import Spec, whole_limit, whole_number
from schatten_sketches.state import ENTRY_BYTES, FLOOR_MARGIN, State, entry_limit, key_room, state_bytes
from schatten_sketches.state.cell_errors import KEPT, CellErrors
from schatten_sketches.state.entries import Entries
from schatten_sketches.state.grain import Grain
from schatten_sketches.state.key_sample import EMPTY, KEY_BYTES
from schatten_sketches.state.precision import BFLOAT, DOUBLE
from schatten_sketches.state.row_sums import RowSums

Detail = Literal["values", "entries", "keys"]
"""How much a file holds: the sketch alone; also any entries, or the sum of whole rows; also its keys."""

MAGIC = b"SCHATTEN"
VERSION = 1

_PREFIX = struct.Struct("<8sII")  # magic, version, length of the header
_CHECKSUM = struct.Struct("<I")
_COLUMNS = {"rows": "<i8", "cols": "<i8", "values": "<f8"}
_MAX_ENTRIES = 2**26  # as text, more would not fit the header's length in its four bytes


def to_bytes(state: State, detail: Detail = "entries") -> bytes:
    if detail not in get_args(Detail):
        raise InvalidInput(f"detail must be one of {', '.join(get_args(Detail))}, not {detail!r}")
    return _to_bytes(state, detail, {})


def _to_bytes(state: State, detail: Detail, further: dict[str, Any]) -> bytes:
    sketch, entries = state.sketched(), state.entries
    members = _counters(sketch) | further
    if detail != "values" and entries is not None and len(entries) <= _MAX_ENTRIES:
        members |= _limit(state) | ({"entries": _written(entries, state.rounding)} if state.mass else {})
    if detail != "values" and ("entries" in members or sketch.has_cells):
        members |= _cell_errors(state)
    sums = state.row_sums
    if detail != "values" and sums:
        members["row_sums"] = {"row": key_members.encoded(sums.row, "<f8"), "fourth": sums.fourth}
        members["row_sums"] |= {"zeros": sums.zeros} if sums.zeros else {}
    if detail == "keys":
        members |= key_members.written(state if "entries" in members else sketch)
    header = json.dumps(members).encode()
    header += b" " * (-len(header) % 8)
    head = _PREFIX.pack(MAGIC, VERSION, len(header)) + header
    values = sketch.values.astype("<f8", copy=False).data.cast("B")
    return b"".join([head, values, _CHECKSUM.pack(zlib.crc32(values, zlib.crc32(head)))])


def most_detail_bytes(spec: Spec) -> int:
    """Return an upper bound on the bytes that `detail` can add to a file."""
    room = key_room(spec)
    return (
        4
        * (
            ENTRY_BYTES * (entry_limit(spec) + KEPT)
            + KEY_BYTES * sum(room.keys)
            + 2 * room.bytes
            + 8 * spec.sides[1].size
        )
        // 3
        + 2048
    )


def is_sketch(head: Bytes) -> bool:
    """Return whether the bytes begin a sketch file.

    The zero byte that ends the version distinguishes it from a table whose header begins with the same word.
    """
    return head[: len(MAGIC)] == MAGIC and head[11:12] == b"\0"


def spec_in(head: Bytes) -> Spec:
    """Read the spec from the start of a file, which need not reach the end of a header that holds entries."""
    header = bytes(_opened(head)[_PREFIX.size :]).decode("latin-1")
    with _parser_errors_reported():
        member = re.search(r'"spec"\s*:\s*', header)
        if not member:
            raise KeyError("it does not begin with the spec")
        return Spec(**json.JSONDecoder().raw_decode(header, member.end())[0])


def from_bytes(data: Bytes) -> State:
    view = _opened(data)
    body = view[: -_CHECKSUM.size]
    if zlib.crc32(body) != _CHECKSUM.unpack(view[-_CHECKSUM.size :])[0]:
        raise InvalidInput("the sketch file is damaged or cut short (its checksum is wrong): copy it again")
    start = _PREFIX.size + _PREFIX.unpack_from(view)[2]
    with _parser_errors_reported():
        header = json.loads(bytes(view[_PREFIX.size : start]))
    empty = _from_counters(header)
    needed = state_bytes(empty.spec)
    if len(body) - start != needed:
        raise InvalidInput(f"the sketch file has {len(body) - start} bytes of values, but its spec needs {needed}")
    sketch = replace(empty, form=np.frombuffer(body[start:], "<f8").astype(np.float64))
    largest = np.abs(sketch.values).max()
    if not largest < np.inf:
        raise InvalidInput("the sketch file holds a number that is not finite")
    if "row_sums" in header:
        sketch.row_sums = _row_sums(header["row_sums"], sketch)
    if "entries" in header:
        return _completed(_by_entries(sketch, header["entries"]), header)
    return _completed(sketch, header) if sketch.mass or largest else empty  # nothing was ever added


def to_message(state: State) -> bytes:
    """Encode a state for a request, not for storage. A state that is held as entries is sent as the header alone."""
    entries = state.entries
    if entries is None:
        return _to_bytes(state, "keys", key_members.written_survey(state))
    members = _counters(state) | _limit(state) | {"entries": _written(entries, state.rounding)}
    return json.dumps(members | _cell_errors(state) | key_members.written(state)).encode()


def from_message(data: Bytes) -> State:
    if is_sketch(data):
        return from_bytes(data)
    with _parser_errors_reported():
        header = json.loads(bytes(data))
        member = header["entries"]
    return _completed(_with_entries(_from_counters(header), member), header)


def _completed(state: State, header: Any) -> State:
    """Add the header's keys and errors to a state, and bring it within its limits, whatever its writer's were."""
    with _parser_errors_reported():
        state.errors = state.with_assumed_rounding().errors
        if "cell_errors" in header and state.has_cells:
            state.errors = _read_cell_errors(header["cell_errors"], state.spec)
        state.sample = EMPTY + key_members.read(header, state.spec)
        state.survey = None if isinstance(state.form, Entries) else key_members.read_survey(header, state.spec)
    return state.sketched() if isinstance(state.form, Entries) and len(state.form) > state.limit else state


def _counters(state: State) -> dict[str, Any]:
    counters = {name: getattr(state, name) for name in ("updates", "mass", "rounding", "difference")}
    if state.precision != DOUBLE:
        counters["precision"] = state.precision
    if state.noise or state.precision != DOUBLE:
        counters["noise"] = state.noise
    if state.rounding or state.grain.finest not in (1, MAX_SUM):  # a file of whole numbers needs none
        counters["grain"] = state.grain._asdict()
    return {"spec": state.spec.to_dict()} | counters


def _cell_errors(state: State) -> dict[str, Any]:
    errors = state.errors.pruned()
    return {"cell_errors": _written(errors.listed, errors.rest)} if state.rounding else {}


def _read_cell_errors(member: Any, spec: Spec) -> CellErrors:
    listed, rest = _read(member, spec)
    if len(listed) > KEPT or not (listed.deltas.min(initial=0) >= 0 and listed.deltas.max(initial=rest) <= MAX_SUM):
        raise ValueError("the cells' errors are too many, negative or too large")
    return CellErrors(listed, rest)


def _limit(state: State) -> dict[str, int]:
    return {} if state.limit == entry_limit(state.spec) else {"max_entries": state.limit}


def _from_counters(header: Any) -> State:
    with _parser_errors_reported():
        spec, updates = Spec(**header["spec"]), whole_number("updates", header["updates"], 0, 2**63 - 1)
        mass, rounding, difference = float(header["mass"]), float(header["rounding"]), header["difference"] is True
        limit = whole_limit(header["max_entries"]) if "max_entries" in header else entry_limit(spec)
        precision = whole_number("precision", header.get("precision", DOUBLE), BFLOAT, DOUBLE)
    if not all(0 <= counter < np.inf for counter in (mass, rounding)):
        raise InvalidInput("the sketch file holds a negative mass or rounding, or a number that is not finite")
    state = State(spec, Entries(), limit, updates, mass, rounding, difference, precision=precision)
    state = state.with_assumed_rounding()
    with _parser_errors_reported():
        state.noise = float(header.get("noise", state.noise))
        if "grain" in header:
            state.grain = Grain(float(header["grain"]["finest"]), float(header["grain"]["smallness"]))
        if not all(0 <= counter < np.inf for counter in (state.noise, *state.grain)):
            raise ValueError("its noise or grain is negative, or not finite")
    return state


def _row_sums(member: Any, state: State) -> RowSums:
    """Read and check the row sums. Removed rows count in the mass too, so it bounds the sum whatever the signs."""
    with _parser_errors_reported():
        row, side = key_members.decoded(member["row"], "<f8"), state.spec.sides[1]
        sums = RowSums(row, float(member["fourth"]), float(member.get("zeros", 0)))
        if not abs(sums.zeros) <= state.updates:
            raise ValueError("it has more zero rows than rows")
        if not (state.spec.traits.takes_rows and side.whole and len(sums.row) == side.size):
            raise ValueError("the sum of the rows does not have their width")
        if not (
            np.abs(sums.row).max() <= 2 * (state.updates * state.mass) ** 0.5 + 1e-100 and abs(sums.fourth) < np.inf
        ):
            raise ValueError("the sum of the rows is larger than they allow")
    return sums


def _written(entries: Updates, rounding: float) -> dict[str, Any]:
    entries = entries.in_order()
    columns = zip(_COLUMNS.items(), (entries.rows, entries.cols, entries.deltas), strict=True)
    return {name: key_members.encoded(column, dtype) for (name, dtype), column in columns} | {"rounding": rounding}


def _read(member: Any, spec: Spec) -> tuple[Updates, float]:
    """Return the entries and the rounding error that `_written` encoded."""
    rows, cols, values = (key_members.decoded(member[name], dtype) for name, dtype in _COLUMNS.items())
    entries, rounding = Updates(rows, cols, values), float(member["rounding"])
    _check(entries, spec)
    if not 0 <= rounding < np.inf:
        raise ValueError("the entries' rounding is negative, or not finite")
    return entries, rounding


def _with_entries(state: State, member: Any) -> State:
    with _parser_errors_reported():
        entries, rounding = _read(member, state.spec)
    return replace(state, form=Entries(entries), rounding=rounding)


def _by_entries(sketch: State, member: Any) -> State:
    """Return the state held as the header's entries, after checking that they give the file's values."""
    spec, state = sketch.spec, _with_entries(sketch, member)
    with np.errstate(all="ignore"):
        gaps = np.abs(state.values - sketch.values)
    kind, allowed = kind_of(spec), FLOOR_MARGIN * (EPS * sketch.mass + sketch.rounding)
    if not (gaps[: kind.gauge].max() <= allowed and gaps.max() <= kind.gain * allowed):
        raise InvalidInput("the sketch file's entries do not give its values: write it again, or with detail=values")
    return state


def _check(entries: Updates, spec: Spec) -> None:
    def within(indices: Array, length: int) -> bool:
        return not len(indices) or (indices.min() >= 0 and int(indices.max()) < length)

    rows, cols, values = entries.rows, entries.cols, entries.deltas
    if spec.traits.takes_rows:
        raise ValueError(f'kind "{spec.kind}" has no entries')
    if not len(rows) == len(cols) == len(values):
        raise ValueError("the entries' rows, cols and values differ in length")
    if not all(map(within, (rows, cols), spec.lengths)):
        raise ValueError("an entry lies outside the shape")
    if not (np.isfinite(values).all() and values.all()):
        raise ValueError("an entry is zero, or not finite")
    if not ((rows[:-1] < rows[1:]) | ((rows[:-1] == rows[1:]) & (cols[:-1] < cols[1:]))).all():
        raise ValueError("the entries are not in order, or one is listed twice")


@contextmanager
def _parser_errors_reported() -> Iterator[None]:
    try:
        yield
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        raise InvalidInput(f"the sketch file's header is damaged: {error}") from None


def _opened(data: Bytes) -> memoryview:
    view = memoryview(data).cast("B")
    if view[: len(MAGIC)] != MAGIC:
        raise InvalidInput("this is not a sketch file: it does not begin with SCHATTEN")
    if len(view) < _PREFIX.size + _CHECKSUM.size:
        raise InvalidInput("the sketch file is cut short: copy it again")
    version = _PREFIX.unpack_from(view)[1]
    if version != VERSION:
        raise InvalidInput(f"the sketch file has format {version}, and this release reads {VERSION}: upgrade Schatten")
    return view
