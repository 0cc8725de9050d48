"""A bundle is a request body with one state per window, from a client that builds its own sketches.

It is a `_HEADER`, and then for each window a `_PART` followed by the state. It is never stored.
"""

import struct
from collections.abc import Iterable, Iterator

from schatten_sketches.arrays import Bytes
from schatten_sketches.batch import NO_TIME
from schatten_sketches.encoding import file
from schatten_sketches.errors import InvalidInput, TooLarge
from schatten_sketches.state import State
from schatten_sketches.timeline.times import EARLIEST
from schatten_sketches.timeline.windows import MAX_WINDOWS, Slot, Windowing

MAGIC = b"SCHATTWN"
_HEADER = struct.Struct("<8sQ")  # magic, seconds in a window
_PART = struct.Struct("<qQ")  # window, length of the state


def encode_bundles(parts: Iterable[tuple[Slot, State]], windowing: Windowing, size: int) -> Iterator[bytes]:
    """Yield request bodies of up to `size` bytes of states. Each holds at least one state, even if that is larger."""
    gathered: list[bytes] = []
    room = size
    for slot, state in parts:
        message = file.to_message(state)
        if gathered and len(message) > room:
            yield b"".join([_HEADER.pack(MAGIC, windowing.seconds), *gathered])
            gathered, room = [], size
        gathered += [_PART.pack(NO_TIME if slot.window is None else slot.window, len(message)), message]
        room -= len(message)
    if gathered:
        yield b"".join([_HEADER.pack(MAGIC, windowing.seconds), *gathered])


def decode_bundle(data: Bytes, windowing: Windowing, latest: int) -> Iterator[tuple[Slot, State]]:
    """Yield the states in a request body. `latest` is the latest time that a window may have."""
    view, offset = memoryview(data), _HEADER.size
    seconds = _HEADER.unpack_from(view)[1]
    if seconds != windowing.seconds:
        raise InvalidInput(
            f"the request has windows of {seconds} seconds, but the matrix has windows of {windowing.seconds} seconds"
        )
    for _ in range(MAX_WINDOWS + 1):  # one more iteration, to find the end of a body with exactly MAX_WINDOWS
        if offset == len(view):
            return
        window, length = _PART.unpack_from(view, offset)
        if window != NO_TIME and not windowing.number(EARLIEST) <= window <= windowing.number(latest):
            raise InvalidInput("a window is more than an hour ahead of the service's clock, or before the year 1")
        offset += _PART.size + length
        yield Slot(None if window == NO_TIME else window), file.from_message(view[offset - length : offset])
    raise TooLarge(f"a batch may span up to {MAX_WINDOWS:,} windows")
