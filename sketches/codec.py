"""A batch or a state as bytes: the form in which it lies in the data directory, and travels to and from a worker.

A header of a tag, three type codes and three lengths is followed by three arrays, each padded to 8 bytes. Batches may
be laid end to end. This is part of the data directory's format.
"""

import struct
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from sketches import file
from sketches.arrays import Array, Bytes
from sketches.batch import Batch, Rows, Updates
from sketches.entries import Entries
from sketches.spec import Spec
from sketches.state import State, entry_limit

_HEADER = struct.Struct("<4B4x3Q")
_UPDATES, _DENSE_ROWS, _SPARSE_ROWS, _VALUES, _ENTRIES = 1, 3, 4, 5, 6
_SKETCH_FILE = 2  # only the logs of format 1 have these
_TYPES = [np.dtype(code) for code in ("u1", "i1", "<u2", "<u4", "<i8", "<f4", "<f8")]
_CODES = {dtype: code for code, dtype in enumerate(_TYPES)}
WORTH_NARROWING = 256


def narrowed(updates: Updates) -> Updates:
    """The same updates in the smallest types that hold them: typically 9 bytes each in place of 24."""
    if len(updates) < WORTH_NARROWING:
        return updates
    rows, cols = _narrow_indices(updates.rows), _narrow_indices(updates.cols)
    return Updates(rows, cols, _narrow_values(updates.deltas), updates.times)


def _narrow_indices(indices: Array) -> Array:
    most = indices.max()
    return indices.astype(np.uint16 if most < 2**16 else np.uint32 if most < 2**32 else np.int64, copy=False)


def _narrow_values(values: Array) -> Array:
    with np.errstate(invalid="ignore", over="ignore"):
        for dtype in (np.int8, np.float32):
            if (values[:64].astype(dtype) == values[:64]).all() and ((narrow := values.astype(dtype)) == values).all():
                return narrow
    return values


def encode(batch: Batch | State) -> bytes:
    """A state goes without its spec, which its reader knows."""
    if isinstance(batch, State):
        counts, sums = np.array([batch.updates, batch.difference], np.int64), np.array([batch.mass, batch.rounding])
        if (entries := batch.entries) is None:
            return _pack(_VALUES, counts, sums, batch.values)
        return _pack(_ENTRIES, counts, sums, np.frombuffer(encode(narrowed(entries)), np.uint8))
    if isinstance(batch, Rows):  # the first array begins with the sign
        if batch.starts is None:
            return _pack(_DENSE_ROWS, np.array([batch.sign, *batch.values.shape]), batch.indices, batch.values.ravel())
        return _pack(_SPARSE_ROWS, np.r_[batch.sign, batch.starts], batch.indices, batch.values)
    return _pack(_UPDATES, batch.rows, batch.cols, batch.deltas)


def _pack(tag: int, *arrays: Array) -> bytes:
    parts: list[Bytes] = [_HEADER.pack(tag, *(_CODES[a.dtype] for a in arrays), *map(len, arrays))]
    for array in arrays:
        parts += [np.ascontiguousarray(array).data, bytes(-array.nbytes % 8)]
    return b"".join(parts)


def decode(data: Bytes, spec: Spec) -> Iterator[Batch | State]:
    """The batches in `data`, joined where they can be: each call of a kernel has a cost of its own.

    They share its memory, so a state among them must not be changed in place.
    """
    updates, rows = [], defaultdict[tuple[int, ...], list[Rows]](list)
    for tag, (first, second, values) in _unpack(data):
        if tag == _UPDATES:
            updates.append(Updates(first, second, values))
        elif tag in (_VALUES, _ENTRIES):
            form = values if tag == _VALUES else Entries(Updates(*next(_unpack(values.data))[1]))
            (count, difference), (mass, rounding) = first.tolist(), second.tolist()
            yield State(spec, form, entry_limit(spec), count, mass, rounding, bool(difference))
        elif tag == _SKETCH_FILE:
            yield file.from_bytes(first.data)
        elif tag == _DENSE_ROWS:
            rows[first[0], first[2]].append(Rows(values.reshape(first[1:]), sign=int(first[0])))
        else:
            rows[first[0],].append(Rows(values, first[1:], second, int(first[0])))
    if updates:
        yield Updates.join(updates)
    yield from map(Rows.join, rows.values())


def decode_state(data: Bytes, spec: Spec) -> State:
    (state,) = decode(data, spec)
    assert isinstance(state, State)
    return state


def split(data: Bytes, spec: Spec, size: int) -> Iterator[Bytes]:
    """The same batches, in pieces of about `size` bytes. A state cannot be split."""
    if len(data) <= size:
        yield data
        return
    for batch in decode(data, spec):
        if isinstance(batch, State):
            yield encode(batch)
        else:
            step = max(len(batch) * size // len(data), 1)
            yield from (encode(batch[start : start + step]) for start in range(0, len(batch), step))


def _unpack(data: Bytes) -> Iterator[tuple[int, list[Array]]]:
    offset = 0
    while offset < len(data):
        tag, *fields = _HEADER.unpack_from(data, offset)
        offset += _HEADER.size
        arrays = []
        for code, length in zip(fields[:3], fields[3:], strict=True):
            arrays.append(np.frombuffer(data, _TYPES[code], length, offset))
            offset += (arrays[-1].nbytes + 7) // 8 * 8
        yield tag, arrays
