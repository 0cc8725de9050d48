"""The log of a backup copy.

Each run writes new segments. Records appended to an old segment would take effect before the run is complete.
"""

from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from schatten_service.backup.manifest import Manifest, Origin, pieces
from schatten_service.store.directory.disk import write_atomically
from schatten_service.store.directory.segment import EMPTY_SEGMENT, Segment, mark, segment_path
from schatten_service.store.errors import damaged
from schatten_service.store.log import Batch
from schatten_service.store.rows import Entry
from schatten_sketches.errors import Damaged


class SegmentRange(NamedTuple):
    """The part of one of the service's segments that is one segment of the copy."""

    segment: str
    start: int
    end: int

    @property
    def length(self) -> int:
        return len(EMPTY_SEGMENT) + self.end - self.start


def plan(own: list[SegmentRange], log: dict[str, int]) -> tuple[list[SegmentRange], list[SegmentRange]]:
    """Return the ranges that the copy can keep, and those that it must fetch to match the service's `log`.

    The kept ranges are the copy's last ones, and only if the service's log begins with them.
    """
    kept = [part for part in own if part.segment in log]
    ends = {part.segment: part.end for part in kept}
    if kept != own[len(own) - len(kept) :] or list(ends) != list(log)[: len(ends)]:
        kept, ends = [], {}
    missing = {name: length for name, length in log.items() if ends.get(name) != length}
    return kept, [SegmentRange(name, ends.get(name, len(EMPTY_SEGMENT)), length) for name, length in missing.items()]


def fetch(origin: Origin, manifest: Manifest, part: SegmentRange, path: Path) -> list[Batch]:
    """Download a range into a new segment at `path`, verify every record, and return the batches in it."""
    write_atomically(path, chain([mark(part.length)], pieces(origin, manifest.snapshot, *part)))
    try:
        return list(_batches(Segment(path), last=False))
    except Damaged:
        raise damaged("the service's log", "a batch in it fails its checksum") from None


def batches_in(folder: Path, numbers: range) -> Iterator[Batch]:
    """Read and check a directory's whole log, and change nothing."""
    for number in numbers:
        yield from _batches(Segment(segment_path(folder, number)), last=number == numbers[-1])


def _batches(segment: Segment, last: bool) -> Iterator[Batch]:
    return ((record.matrix, record.version) for record, _ in segment.records(last))


def versions_after(entries: list[Entry], earlier: dict[int, int], batches: Iterable[Batch]) -> dict[int, int]:
    """Return each matrix's version after these batches.

    Raises `Damaged` unless they follow without a gap from its checkpoint, or from its version in `earlier`.
    """
    versions = {entry.id: max(entry.version, earlier.get(entry.id, 0)) for entry in entries}
    for matrix, version in batches:
        if matrix in versions:
            if version > versions[matrix] + 1:
                raise damaged("the log", f"batch {versions[matrix] + 1} of matrix {matrix} is missing")
            versions[matrix] = max(versions[matrix], version)
    return versions
