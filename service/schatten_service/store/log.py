"""The log: every batch since the last checkpoint. A batch counts from the moment that it is in the log."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

from schatten_sketches.arrays import Bytes

Batch = tuple[int, int]
"""A matrix and a version."""
Staged = Any
"""Stands for a large payload that is stored, but is not in the log yet."""


class Record(NamedTuple):
    matrix: int
    version: int
    updates: int
    time: float
    digest: bytes
    """The digest of the request, where it had an idempotency key."""
    key: bytes
    payload: Bytes
    metadata: bytes = b""
    """A JSON object of the metadata values that this batch changes, or empty."""


class Location(Protocol):
    """Where a record lies."""

    @property
    def size(self) -> int:
        """Return the bytes of the whole record."""

    def load(self) -> Bytes:
        """Read and verify the payload."""

    def excerpt(self, from_end: int, size: int, checksum: int) -> bytes:
        """Read `size` bytes of the payload, starting `from_end` bytes before its end, and verify `checksum`."""


class Log(Protocol):
    """It is a sequence of numbered segments. Its methods block, and only one thread at a time may append or seal."""

    name: str

    @property
    def size(self) -> int:
        """Return the bytes of its records."""

    def __len__(self) -> int:
        """Return the count of its records."""

    def recover(self) -> Iterator[tuple[Record, Location]]:
        """Yield every record, each matrix's in order. This must come before any other use."""

    def index(self, before: float) -> dict[Batch, Location]:
        """Return the records in the segments before this one."""

    def append(self, records: Sequence[Record]) -> Sequence[Location]:
        """Add all the records durably, or none of them."""

    def stage(self, payload: Bytes, key: bytes, metadata: bytes) -> Staged:
        """Store a large payload beside the log, which goes on meanwhile. Any thread may do this at any time."""

    def append_staged(self, staged: Staged, records: Sequence[Record]) -> Sequence[Location]:
        """Append the one record whose payload was staged."""

    def unstage(self, staged: Staged) -> None:
        """Free a staged payload, unless it has been appended."""

    def try_room(self, size: int) -> None:
        """Raise what an append of this many bytes would raise, and add nothing."""

    def seal(self) -> int:
        """End the segment, and return the number of the one that later records go to."""

    def cut(self, live: int, kept: Collection[Batch]) -> None:
        """Drop the records before segment `live`, except for those that are `kept`: the last ones of their matrices."""
