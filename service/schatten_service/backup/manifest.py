"""The protocol between the service and a copier."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

ROWS = "rows"  # the name of the snapshot's file with the database's rows
MAX_BYTES, MAX_PAGES = 1 << 24, 2000  # per reply. A single larger page is still sent whole


class Manifest(NamedTuple):
    """Describes a snapshot of a data directory, which the service keeps readable for a while."""

    snapshot: str
    time: float
    generation: str
    cursor: str
    """Pass this to the next `begin` to get only the rows that have changed since this snapshot."""
    rows_size: int
    rows_checksum: str
    log: dict[str, int]
    """The name and the length of each segment, in order. Under one name, a segment only ever grows."""


class Origin(Protocol):
    """The service, as a copier sees it."""

    def begin(self, cursor: str) -> Manifest: ...

    def read(self, snapshot: str, file: str, start: int, size: int) -> bytes: ...

    def pages(self, snapshot: str, pages: Sequence[int]) -> bytes:
        """Return the contents of the first few of these pages, joined."""

    def end(self, snapshot: str, copied: bool) -> None: ...


def pieces(origin: Origin, snapshot: str, file: str, start: int, end: int) -> Iterator[bytes]:
    for offset in range(start, end, MAX_BYTES):
        yield origin.read(snapshot, file, offset, min(MAX_BYTES, end - offset))
