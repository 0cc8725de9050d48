"""The sketch file: a prefix, a JSON header, the values and a CRC-32. docs/format.md specifies it."""

import json
import struct
import zlib

import numpy as np

from sketches.arrays import Bytes
from sketches.errors import InvalidInput
from sketches.spec import Spec, whole_number
from sketches.state import State, state_bytes

MAGIC = b"SCHATTEN"
VERSION = 1

_PREFIX = struct.Struct("<8sII")  # magic, version, length of the header
_CHECKSUM = struct.Struct("<I")


def to_parts(state: State) -> list[Bytes]:
    """The file in pieces, which share the state's memory."""
    tallies = {name: getattr(state, name) for name in ("updates", "mass", "rounding", "difference")}
    header = json.dumps({"spec": state.spec.to_dict(), **tallies}).encode()
    header += b" " * (-len(header) % 8)
    head = _PREFIX.pack(MAGIC, VERSION, len(header)) + header
    values = state.values.astype("<f8", copy=False).data.cast("B")
    return [head, values, _CHECKSUM.pack(zlib.crc32(values, zlib.crc32(head)))]


def to_bytes(state: State) -> bytes:
    return b"".join(to_parts(state))


def is_sketch(head: Bytes) -> bool:
    """The zero that ends the version tells it from a table whose title begins with the same word."""
    return head[: len(MAGIC)] == MAGIC and head[11:12] == b"\0"


def _header(view: memoryview) -> tuple[State, int]:
    """A state that lacks its values, and where they start."""
    start = _PREFIX.size + _PREFIX.unpack_from(view)[2]
    try:
        header = json.loads(bytes(view[_PREFIX.size : start]))
        spec, updates = Spec(**header["spec"]), whole_number("updates", header["updates"], 0, 2**63)
        mass, rounding, difference = float(header["mass"]), float(header["rounding"]), header["difference"] is True
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        raise InvalidInput(f"the sketch file's header is damaged: {error}") from None
    return State(spec, np.empty(0), updates, mass, rounding, difference), start


def _opened(data: Bytes) -> memoryview:
    view = memoryview(data).cast("B")
    if view[: len(MAGIC)] != MAGIC:
        raise InvalidInput("this is not a sketch file: it does not begin with SCHATTEN")
    if len(view) < _PREFIX.size + _CHECKSUM.size:
        raise InvalidInput("the sketch file is cut short: copy it again")
    if (version := _PREFIX.unpack_from(view)[1]) != VERSION:
        raise InvalidInput(f"the sketch file has format {version}, and this release reads {VERSION}: upgrade Schatten")
    return view


def spec_in(head: Bytes) -> Spec:
    return _header(_opened(head))[0].spec


def from_bytes(data: Bytes) -> State:
    view = _opened(data)
    body = view[: -_CHECKSUM.size]
    if zlib.crc32(body) != _CHECKSUM.unpack(view[-_CHECKSUM.size :])[0]:
        raise InvalidInput("the sketch file is damaged or cut short (its checksum is wrong): copy it again")
    state, start = _header(view)
    if len(body) - start != (needed := state_bytes(state.spec)):
        raise InvalidInput(f"the sketch file has {len(body) - start} bytes of values, but its spec needs {needed}")
    state.values = np.frombuffer(body[start:], "<f8").astype(np.float64)
    if not all(0 <= x < np.inf for x in (state.mass, state.rounding, np.abs(state.values).max())):
        raise InvalidInput("the sketch file holds a negative tally, or a number that is not finite")
    return state
