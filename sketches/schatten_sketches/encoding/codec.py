"""The binary encoding of batches and states, used in the data directory and to and from workers.

A record is a header (a tag, three type codes and three lengths) followed by three arrays, each padded to 8 bytes.
Batches may be concatenated, and a long one is written as several sections.

Some records describe those that follow them. A marker assigns the following batches to a window. A table of keys
belongs to the next record: either updates, whose rows and cols are then positions in the table; or ranks, which make it
one side of the next state's key sample. A survey, row sums and cell errors also belong to the next state.

This is part of the data directory's format.
"""

import struct
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from schatten_sketches.arrays import Array, Bytes, frozen
from schatten_sketches.batch import Batch, Rows, Updates
from schatten_sketches.compiled import compiled
from schatten_sketches.encoding import file
from schatten_sketches.hashing.names import Names
from schatten_sketches.spec import Spec
from schatten_sketches.state import State, entry_limit
from schatten_sketches.state.cell_errors import NO_ERRORS, CellErrors
from schatten_sketches.state.entries import Entries
from schatten_sketches.state.grain import Grain
from schatten_sketches.state.key_sample import NO_KEYS, Keys, KeySample
from schatten_sketches.state.precision import DOUBLE
from schatten_sketches.state.row_sums import RowSums
from schatten_sketches.state.survey import DEPTH, Survey
from schatten_sketches.timeline.windows import NO_WINDOW, Slot

_HEADER = struct.Struct("<4B4x3Q")
_UPDATES, _DENSE_ROWS, _SPARSE_ROWS, _VALUES, _ENTRIES, _MARKER, _KEYS, _RANKS, _SURVEY = 1, 3, 4, 5, 6, 7, 8, 9, 10
_ROW_SUMS, _CELL_ERRORS = 11, 12
_SKETCH_FILE = 2  # only the logs of format 1 have these
_TYPES = [np.dtype(code) for code in ("u1", "i1", "<u2", "<u4", "<i8", "<f4", "<f8")]
_CODES = {dtype: code for code, dtype in enumerate(_TYPES)}
_WIDTHS = [dtype.itemsize for dtype in _TYPES]
_NOTHING = np.empty(0)
WORTH_NARROWING = 256
SECTION = 1 << 22  # bytes
NAMED_SECTION = 1 << 15  # updates, so that their table of keys fits in the CPU cache and in 16-bit positions


def narrowed(updates: Updates) -> Updates:
    """Return the same updates in the smallest types that hold them: typically 9 bytes each in place of 24."""
    if len(updates) < WORTH_NARROWING:
        return updates
    rows, cols = _narrow_indices(updates.rows), _narrow_indices(updates.cols)
    return Updates(rows, cols, _narrow_values(updates.deltas), updates.times, updates.names)


def _narrow_indices(indices: Array) -> Array:
    if indices[0] < 2**32:  # skips hashed names, which are rarely this small
        halves, bits = _low_halves(frozen(indices, np.int64))
        if bits < 2**32:
            return halves.astype(np.uint16) if bits < 2**16 else halves
    return indices.astype(np.int64, copy=False)


def _narrow_values(values: Array) -> Array:
    first = values[:64]
    with np.errstate(invalid="ignore", over="ignore"):
        if (first.astype(np.int8) == first).all():
            narrow, is_exact = _as_bytes(frozen(values, np.float64))
            if is_exact:
                return narrow
        if (first.astype(np.float32) == first).all():
            narrow = values.astype(np.float32)
            if (narrow == values).all():
                return narrow
    return values


@compiled(brief=True)
def _low_halves(indices: Array) -> tuple[Array, int]:
    """Return the low 32 bits of each index, and the bitwise OR of all indices.

    One pass does both, since the time goes in reading memory.
    """
    halves, bits = np.empty(len(indices), np.uint32), 0
    for i in range(len(indices)):
        halves[i] = indices[i] & 0xFFFFFFFF
        bits |= indices[i]
    return halves, bits


@compiled(brief=True)
def _as_bytes(values: Array) -> tuple[Array, bool]:
    """Return the values as int8, and whether that conversion is exact."""
    narrow, is_exact = np.empty(len(values), np.int8), True
    for i in range(len(values)):
        narrow[i] = whole = np.int32(min(max(values[i], -128.0), 127.0))
        is_exact &= whole == values[i]
    return narrow, is_exact


def compile_narrowing() -> None:
    """Compile the loops of `narrowed` now, so that the first large batch does not wait for the compiler."""
    indices = np.arange(WORTH_NARROWING)
    narrowed(Updates(indices, indices, np.ones(WORTH_NARROWING)))


def encode(batch: Batch | State) -> bytes:
    """Encode a batch or a state. A state's spec is left out, since the decoder is given it."""
    return b"".join(_pieces_of(batch))


def _pieces_of(batch: Batch | State) -> list[Bytes]:
    if isinstance(batch, State):
        return _of_state(batch)
    named = isinstance(batch, Updates) and batch.names
    step = NAMED_SECTION if named else max(len(batch) * SECTION // max(batch.nbytes, 1), 1)
    sections = [batch] if len(batch) <= step else (batch[i : i + step] for i in range(0, len(batch), step))
    return [piece for section in sections for piece in _of_section(section)]


def _of_section(batch: Batch) -> list[Bytes]:
    if isinstance(batch, Updates):
        return _with_table(batch) if batch.names else _pieces(_UPDATES, batch.rows, batch.cols, batch.deltas)
    if batch.starts is None:  # the first array of rows begins with their sign
        return _pieces(_DENSE_ROWS, np.array([batch.sign, *batch.values.shape]), batch.indices, batch.values.ravel())
    return _pieces(_SPARSE_ROWS, np.r_[batch.sign, batch.starts], batch.indices, batch.values)


def _of_state(state: State) -> list[Bytes]:
    pieces: list[Bytes] = []
    for axis, keys in enumerate(state.keys):
        if len(keys):
            pieces += _table(keys.indices) if keys.names is None else _table(keys.indices, keys.names)
            pieces += _pieces(_RANKS, np.array([axis]), keys.ranks, _NOTHING)
    survey = state.survey and state.survey.settled()
    if survey:
        pairs = np.frombuffer(encode(narrowed(survey.held)), np.uint8)
        pieces += _pieces(_SURVEY, np.array([survey.bound], np.uint64).view(np.int64), survey.totals.ravel(), pairs)
    if state.row_sums:
        pieces += _pieces(_ROW_SUMS, state.row_sums.row, np.array(state.row_sums[1:]), _NOTHING)
    coarse = [state.precision] * (state.precision != DOUBLE)
    errors = state.errors.pruned()
    if len(errors.listed):
        pieces += _pieces(_CELL_ERRORS, errors.listed.rows, errors.listed.cols, errors.listed.deltas)
    counts = np.array([state.updates, state.difference, *coarse], np.int64)
    sums = np.array([state.mass, state.rounding, state.noise, *state.grain, errors.rest])
    entries = state.entries
    if entries is None:
        return pieces + _pieces(_VALUES, counts, sums, state.values)
    return pieces + _pieces(_ENTRIES, counts, sums, np.frombuffer(_of_entries(entries, state.spec), np.uint8))


def _of_entries(entries: Updates, spec: Spec) -> bytes:
    """The indices of text keys take 8 bytes each, so a table of them is shorter unless few keys repeat."""
    entries = narrowed(entries)
    if spec.keys == "text" and len(entries) >= WORTH_NARROWING:
        sections = (entries[i : i + NAMED_SECTION] for i in range(0, len(entries), NAMED_SECTION))
        data = b"".join(piece for section in sections for piece in _with_table(section))
        if len(data) < entries.nbytes:
            return data
    return b"".join(_of_section(entries))


def _with_table(updates: Updates) -> list[Bytes]:
    """Encode updates with text keys as a table of keys plus positions in it, so that few keys are written twice."""
    indices, count = np.concatenate([updates.rows, updates.cols], dtype=np.int64), len(updates)
    firsts, places = _numbered(indices)
    sides = np.split(firsts, [np.searchsorted(firsts, count)])
    names = (updates.names[0][sides[0]].packed(), updates.names[1][sides[1] - count].packed()) if updates.names else ()
    return _table(indices[firsts], *names) + _pieces(_UPDATES, places[:count], places[count:], updates.deltas)


@compiled(brief=True)
def _numbered(hashes: Array) -> tuple[Array, Array]:
    """Number the keys of one section as `distinct` does, but renumber a key that a collision has evicted.

    That leaves no branch to mispredict, and is five times faster.
    """
    slots, numbers = np.zeros(2 * NAMED_SECTION, np.uint16), np.empty(len(hashes), np.uint16)
    found, firsts, count = np.full(len(hashes), -1), np.empty(len(hashes), np.int64), 0
    for i in range(len(hashes)):
        slot = np.uint64(hashes[i] & (len(slots) - 1))
        is_new = found[slots[slot]] != hashes[i]
        numbers[i] = slots[slot] = count if is_new else slots[slot]
        found[count], firsts[count] = hashes[i], i
        count += int(is_new)
    return firsts[:count], numbers


def _table(indices: Array, *names: Names) -> list[Bytes]:
    """Encode a table of keys: their indices, and their concatenated names if there are any."""
    if not names:
        return _pieces(_KEYS, indices, _NOTHING, _NOTHING)
    lengths = np.concatenate([np.diff(some.offsets) for some in names], dtype=np.uint16, casting="unsafe")
    return _pieces(_KEYS, indices, lengths, np.concatenate([some.utf8 for some in names]))


def _pieces(tag: int, *arrays: Array) -> list[Bytes]:
    parts: list[Bytes] = [_HEADER.pack(tag, *(_CODES[a.dtype] for a in arrays), *map(len, arrays))]
    for array in arrays:
        parts += [np.ascontiguousarray(array).data, bytes(-array.nbytes % 8)]
    return parts


def encode_parts(parts: Iterable[tuple[Slot, Batch | State]]) -> bytes:
    """Encode batches by window. As the format asks, each marker also counts the parts from its own to the last."""
    parts = list(parts)
    if len(parts) == 1 and parts[0][0] == NO_WINDOW:
        return encode(parts[0][1])
    pieces: list[Bytes] = []
    for left, (slot, batch) in zip(range(len(parts), 0, -1), parts, strict=True):
        window = np.array([] if slot.window is None else [slot.window, *[slot.first] * slot.dropped], np.int64)
        pieces += _pieces(_MARKER, window, np.array([slot.dropped, left], np.int64), _NOTHING) + _pieces_of(batch)
    return b"".join(pieces)


def decode(data: Bytes, spec: Spec) -> Iterator[tuple[Slot, Batch | State]]:
    """Yield the batches in `data`, joined where possible, since each call of a kernel has a fixed cost.

    They may share memory with `data`, so a state among them must not be changed in place. A state gets the spec's
    default limit of entries.
    """
    survey: Survey | None = None
    row_sums: RowSums | None = None
    errors = NO_ERRORS.listed
    slot, updates, rows = NO_WINDOW, defaultdict[Slot, list[Updates]](list), defaultdict[Any, list[Rows]](list)
    table: tuple[Array, Names | None] | None = None
    sides = [NO_KEYS, NO_KEYS]
    for tag, start, _ in _records(data):
        first, second, values = _arrays(data, start)
        if tag == _MARKER:
            slot = _slot_in(first, second)
        elif tag == _KEYS:
            table = first, Names.of(values, second) if len(second) else None
        elif tag == _RANKS and table:  # copied, or a sum would keep all of `data` alive
            sides[first[0]], table = Keys(table[0], second, table[1]).copy(), None
        elif tag == _SURVEY:
            survey = Survey(spec, second.reshape(2, DEPTH, -1), int(first[0]) % 2**64, _updates_in(values, spec))
        elif tag == _ROW_SUMS:
            row_sums = RowSums(first.copy(), *second.tolist())  # older formats have no count of zero rows
        elif tag == _CELL_ERRORS:
            errors = Updates(first.copy(), second.copy(), values.copy())
        elif tag == _UPDATES:
            updates[slot].append(
                _looked_up(Updates(first, second, values), *table) if table else Updates(first, second, values)
            )
            table = None
        elif tag in (_VALUES, _ENTRIES):
            form = values if tag == _VALUES else Entries(_updates_in(values, spec))
            (count, difference, *coarse), (mass, rounding, *further) = first.tolist(), second.tolist()
            sample, sides = KeySample((sides[0], sides[1])), [NO_KEYS, NO_KEYS]
            state = State(spec, form, entry_limit(spec), count, mass, rounding, bool(difference), sample)
            state.survey, state.row_sums, state.precision = survey, row_sums, min(coarse, default=DOUBLE)
            if further:
                noise, finest, smallness, rest = further
                state.noise, state.grain, state.errors = noise, Grain(finest, smallness), CellErrors(errors, rest)
            else:  # as in format 4 and earlier
                state = state.with_assumed_rounding()
            survey, row_sums, errors = None, None, NO_ERRORS.listed
            yield slot, state
        elif tag == _SKETCH_FILE:
            yield slot, file.from_bytes(first.data)
        elif tag == _DENSE_ROWS:
            rows[slot, first[0], first[2]].append(Rows(values.reshape(first[1:]), sign=int(first[0])))
        else:
            rows[slot, first[0]].append(Rows(values, first[1:], second, int(first[0])))
    yield from ((slot, Updates.join(alike)) for slot, alike in updates.items())
    yield from ((slot, Rows.join(alike)) for (slot, *_), alike in rows.items())


def slots_in(data: Bytes) -> set[Slot]:
    """Return the windows to which encoded batches add."""
    return {_slot_in(*_arrays(data, start)[:2]) for tag, start, _ in _records(data) if tag == _MARKER}


def _slot_in(window: Array, flags: Array) -> Slot:
    return Slot(int(window[0]), bool(flags[0]), *window[1:].tolist()) if len(window) else NO_WINDOW


def _updates_in(nested: Array, spec: Spec) -> Updates:
    ((_, updates),) = decode(nested.data, spec)
    assert isinstance(updates, Updates)
    return updates


def _looked_up(places: Updates, indices: Array, names: Names | None) -> Updates:
    named = None if names is None else (replace(names, places=places.rows), replace(names, places=places.cols))
    deltas = places.deltas.copy()  # or entries would keep the encoded table alive too
    return Updates(indices.take(places.rows), indices.take(places.cols), deltas, names=named)


def decode_state(data: Bytes, spec: Spec) -> State:
    ((_, state),) = decode(data, spec)
    assert isinstance(state, State)
    return state


class Span(NamedTuple):
    """A byte range of encoded batches that can be decoded by itself. `marker` is the one in force at its start."""

    marker: bytes
    start: int
    end: int
    windows: int

    def cut_from(self, data: Bytes) -> Bytes:
        view = memoryview(data)[self.start : self.end]
        return self.marker + view if self.marker else view


def spans(data: Bytes, size: int, windows: int) -> list[Span]:
    """Cut encoded batches into spans of at most `size` bytes and `windows` windows. A section or state is not cut."""
    found: list[Span] = []
    span = Span(b"", 0, 0, 0)
    marker, marked = b"", False  # the last marker, and whether it lies beyond the span so far
    for tag, start, end in _records(data):
        if tag == _MARKER:
            marker, marked = bytes(data[start:end]), True
        elif tag not in (_KEYS, _RANKS, _SURVEY, _ROW_SUMS, _CELL_ERRORS):  # those belong to what follows them
            is_full = len(span.marker) + end - span.start > size or span.windows + marked > windows
            if span.end > span.start and is_full:
                found.append(span)
                span = Span(b"", span.end, end, 1) if marked else Span(marker, span.end, end, int(bool(marker)))
            else:
                span = Span(span.marker, span.start, end, span.windows + marked)
            marked = False
    return [*found, span]


def _records(data: Bytes) -> Iterator[tuple[int, int, int]]:
    """Yield the tag of each record, where it starts, and where it ends."""
    end = 0
    while (start := end) < len(data):
        tag, a, b, c, first, second, third = _HEADER.unpack_from(data, start)
        words = (first * _WIDTHS[a] + 7) // 8 + (second * _WIDTHS[b] + 7) // 8 + (third * _WIDTHS[c] + 7) // 8
        end += _HEADER.size + 8 * words
        yield tag, start, end


def _arrays(data: Bytes, start: int) -> list[Array]:
    """Return the three arrays of the record at `start`."""
    _, *fields = _HEADER.unpack_from(data, start)
    offset, arrays = start + _HEADER.size, []
    for code, length in zip(fields[:3], fields[3:], strict=True):
        arrays.append(np.frombuffer(data, _TYPES[code], length, offset))
        offset += (arrays[-1].nbytes + 7) // 8 * 8
    return arrays
