"""The log, as one file for each segment. The database says which of them count."""

import threading
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import count
from pathlib import Path

from schatten_service.store.directory.database import Database
from schatten_service.store.directory.disk import sync_directory
from schatten_service.store.directory.ownership import SEGMENT, own_files
from schatten_service.store.directory.segment import Segment, Span, segment_path, stage
from schatten_service.store.log import Batch, Location, Record
from schatten_service.store.space import Space
from schatten_sketches.arrays import Bytes

STAGING = 9 * 10**11  # the numbers of staged segments begin here, far beyond those of any log


class FileLog:
    def __init__(self, path: Path, database: Database, space: Space) -> None:
        self.name, self._path, self._database, self._space = str(path / "log"), path, database, space
        self.segments = {number: Segment(segment_path(path, number)) for number in database.log_extent()}
        self._segmenting = threading.Lock()  # a large batch may begin a segment during a checkpoint
        self._staged, self._staging_numbers = set[Path](), count(STAGING)

    @property
    def last(self) -> Segment:
        return self.segments[max(self.segments)]

    @property
    def size(self) -> int:
        return sum(segment.size for segment in self.segments.values())

    def __len__(self) -> int:
        return sum(len(segment.index) for segment in self.segments.values())

    def recover(self) -> Iterator[tuple[Record, Location]]:
        for segment in self.segments.values():
            yield from segment.recover(last=segment is self.last)
        self._sweep()

    def index(self, before: float) -> dict[Batch, Location]:
        return dict(self._spans(before))

    def _spans(self, before: float) -> dict[Batch, Span]:
        indexes = (segment.index.copy() for number, segment in self.segments.items() if number < before)
        return {batch: span for index in indexes for batch, span in index.items()}

    def append(self, records: Sequence[Record]) -> Sequence[Location]:
        if any(record.updates for record in records):  # the removal of a source, say, needs no whole reserve
            self._space.require_whole()
        return self.last.append(records)

    def stage(self, payload: Bytes, key: bytes, metadata: bytes) -> Path:
        path = segment_path(self._path, next(self._staging_numbers)).with_suffix(".log.tmp")
        self._staged.add(path)
        try:
            self._space.require_whole()
            stage(path, payload, key, metadata)
        except BaseException:
            self.unstage(path)
            raise
        return path

    def append_staged(self, staged: Path, records: Sequence[Record]) -> Sequence[Location]:
        """Make a staged batch the start of a new segment."""
        self._rotate()
        return self.last.adopt(staged, *records)

    def unstage(self, staged: Path) -> None:
        with suppress(OSError):  # it has become a segment, or else the next sweep tries again
            staged.unlink()
        self._staged.discard(staged)

    def try_room(self, size: int) -> None:
        self._space.require_whole()
        self.last.try_room(size)

    def seal(self) -> int:
        return self._space.run_freeing(self._rotate)

    def _rotate(self) -> int:
        number = max(self.segments)
        if self.last.size:
            self.last.repair()
            self.last.close()
            with self._segmenting:
                number += 1
                segment = Segment.create(segment_path(self._path, number))
                self._database.extend_log(number)
                self.segments = self.segments | {number: segment}
        return number

    def cut(self, live: int, kept: Collection[Batch]) -> None:
        """The records that are kept are gathered in the last sealed segment."""
        first = live - bool(kept)
        if kept:
            gathered = self.segments[first].with_only({b: span for b, span in self._spans(live).items() if b in kept})
            with self._segmenting:
                self.segments = self.segments | {first: gathered}
            sync_directory(self._path / "log")
        self._space.run_freeing(partial(self._database.start_log_at, first))
        with self._segmenting:
            self.segments = {number: one for number, one in self.segments.items() if number >= first}
        self._sweep()

    def _sweep(self) -> None:
        with self._segmenting:
            found = set(own_files(self._path / "log", SEGMENT))
            for path in found - {segment.path for segment in self.segments.values()} - self._staged.copy():
                path.unlink(missing_ok=True)

    def close(self) -> None:
        self.last.close()
