"""The data directory as a whole: its lock, and the order of writes that makes each change atomic.

The database is the source of truth. A file is on disk before the database refers to it, and is removed only after the
last reference is. So whatever a crash leaves over is garbage, and is swept away at the next start.
"""

import shutil
import sqlite3
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, suppress
from functools import partial
from itertools import count
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

from schatten_service.store import formats
from schatten_service.store.alerts import AlertTables
from schatten_service.store.database import Database, Derived, Entry, Receipt, Receipts, SumRow, TimelineRow
from schatten_service.store.disk import damaged, make_private, sync_directory
from schatten_service.store.locks import lock_for_serving
from schatten_service.store.log import Batch, Location, Record, Segment, segment_path, stage
from schatten_service.store.ownership import SEGMENT, own_files, prepare_directory
from schatten_service.store.pages import Page, Pages
from schatten_service.store.reserve import Reserve
from schatten_sketches.arrays import Bytes
from schatten_sketches.spec import Spec
from schatten_sketches.timeline.horizon import Horizon
from schatten_sketches.timeline.timeline import Run, StoredSum
from schatten_sketches.timeline.windows import Windowing

STAGING = 9 * 10**11  # the numbers of staged segments begin here, far beyond those of any log
MIN_RESERVE = 3 << 19  # bytes: for the journal of one step of `reclaim`
SLACK = 1 << 20  # bytes of the database that may stay free, or an eighth of it, since new rows soon fill them


class Saved(NamedTuple):
    """A matrix at some version, with its state on disk."""

    version: int = 0
    updates: int = 0
    page: Page | None = None
    horizon: Horizon = Horizon()
    sums: Mapping[Run, StoredSum[Page]] = MappingProxyType({})
    """The sums of its windows and runs."""
    metadata: str | None = None

    def within(self, horizon: Horizon) -> "Saved":
        """Leave out the sums that a later horizon has dropped."""
        since, own = horizon.since, self.horizon.since
        if since is None or (own is not None and own >= since):
            return self
        return self._replace(horizon=horizon, sums={r: one for r, one in self.sums.items() if r.windows.start >= since})


class Store:
    """An open data directory.

    Its methods block. Those that write the log must not run concurrently, nor must those that change the list of
    matrices.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        with ExitStack() as stack:
            prepare_directory(path)
            stack.enter_context(lock_for_serving(path))
            fresh = not formats.is_marked(path)
            if fresh:
                self._begin()
            self.database = stack.enter_context(closing(Database(path / "catalog.db", fresh)))
            (path / "pages").mkdir(exist_ok=True)
            for name in ("catalog.db", "log", "pages", "checkpoints"):
                make_private(path / name)
            sync_directory(path)
            self.reserve = Reserve(path)
            self.pages = Pages(path / "pages", self.database, self.reserve)
            self.alerts = AlertTables(self.database, self.reserve)
            formats.migrate(path, self.database, self.pages)
            entries, numbers = self.database.load()
            self.entries = {entry.id: entry for entry in entries}
            # A database that is older than the other files is refused here, before any page is taken for garbage.
            self.segments = {number: Segment(segment_path(self.path, number)) for number in numbers}
            self.saved, self.summaries = self._recover_pages(entries)
            """Each matrix's checkpoint, and its page of summaries. These keep the pages that the database names."""
            self._segmenting = threading.Lock()  # a large batch may begin a segment during a checkpoint
            self._staged, self._staging_numbers = set[Path](), count(STAGING)
            self.carried_bytes = self._carried_records = 0
            """The part of the log that the last checkpoint had to keep, for matrices that it could not save."""
            self.deleted_bytes = 0
            """The part of the log that belongs to deleted matrices."""
            self._reclaimed_after = 0
            with suppress(sqlite3.OperationalError):  # it needs room for a copy, so a later start may have to do it
                self.database.allow_shrinking()
            self._fit_reserve()
            stack.callback(lambda: self.log.close())
            self.close = stack.pop_all().close

    def _recover_pages(self, entries: list[Entry]) -> tuple[dict[int, Saved], dict[int, Page]]:
        sums = {entry.id: self.database.sums(entry) if entry.timeline else [] for entry in entries}
        named = {entry.page for entry in entries if entry.page} | {row.page for rows in sums.values() for row in rows}
        summaries = self.database.summaries()
        pages = self.pages.recover(named | set(summaries.values()))
        saved = {
            entry.id: Saved(
                entry.version,
                entry.updates,
                pages[entry.page] if entry.page else None,
                Horizon(entry.timeline.since, entry.timeline.dropped) if entry.timeline else Horizon(),
                {
                    Run(row.level, row.number): StoredSum(pages[row.page], row.updates, row.mass)
                    for row in sums[entry.id]
                },
                entry.metadata,
            )
            for entry in entries
        }
        return saved, {matrix: pages[page] for matrix, page in summaries.items()}

    def _begin(self) -> None:
        """Lay out a new directory, over the remains of any interrupted first startup."""
        formats.require_unused(self.path)
        for name in ("catalog.db-journal", "catalog.db"):
            (self.path / name).unlink(missing_ok=True)
        (self.path / "log").mkdir(exist_ok=True)
        Segment.create(segment_path(self.path, 1))
        sync_directory(self.path.resolve().parent)

    def recover(self) -> Iterator[tuple[Record, Location]]:
        """Yield the log's records of existing matrices. Raise `Damaged` if a batch after a checkpoint is missing."""
        versions = {entry.id: entry.version for entry in self.entries.values()}
        for segment in self.segments.values():
            for record, location in segment.recover(last=segment is self.log):
                if record.matrix in versions:
                    known = versions[record.matrix]
                    if record.version > known + 1:
                        raise damaged(
                            segment.path, f"batch {known + 1} of {self.entries[record.matrix].name} is missing"
                        )
                    versions[record.matrix] = max(known, record.version)
                    yield record, location
                else:
                    self.deleted_bytes += location.end - location.start
        self._sweep()

    @property
    def log(self) -> Segment:
        return self.segments[max(self.segments)]

    @property
    def log_bytes(self) -> int:
        """Return the bytes of the log that a checkpoint may be able to drop."""
        return sum(segment.size for segment in self.segments.values()) - self.carried_bytes

    @property
    def log_records(self) -> int:
        """Return the count of the log's records that a checkpoint may be able to drop."""
        return sum(len(segment.index) for segment in self.segments.values()) - self._carried_records

    @property
    def free_bytes(self) -> int:
        """Return the room that is left on the disk."""
        return shutil.disk_usage(self.path).free

    def append(self, records: list[Record]) -> list[Location]:
        """Add records to the log. Those without updates, such as the removal of a source, need no full reserve."""
        if any(record.updates for record in records):
            self.reserve.require_whole()
        return self.log.append(records)

    def try_room(self, size: int) -> None:
        """Raise what appending a batch of this many bytes would raise."""
        self.reserve.require_whole()
        self.log.try_room(size)

    def rotate(self) -> int:
        """Seal the log's segment. Returns the number of the one that later records go to."""
        number = max(self.segments)
        if self.log.size:
            self.log.repair()
            self.log.close()
            with self._segmenting:
                number += 1
                segment = Segment.create(segment_path(self.path, number))
                self.database.extend_log(number)
                self.segments = self.segments | {number: segment}
        return number

    def stage(self, payload: Bytes, key: bytes, metadata: bytes) -> Path:
        """Put a large batch on disk beside the log, which goes on meanwhile. Any thread may do this at any time."""
        path = segment_path(self.path, next(self._staging_numbers)).with_suffix(".log.tmp")
        self._staged.add(path)
        try:
            self.reserve.require_whole()
            stage(path, payload, key, metadata)
        except BaseException:
            self.unstage(path)
            raise
        return path

    def append_staged(self, staged: Path, records: list[Record]) -> list[Location]:
        """Make a staged batch the start of a new segment."""
        self.rotate()
        return self.log.adopt(staged, *records)

    def unstage(self, staged: Path) -> None:
        with suppress(OSError):  # it has become a segment, or else the next sweep tries again
            staged.unlink()
        self._staged.discard(staged)

    def add(
        self, name: str, spec: Spec, windowing: Windowing | None, saved: Saved, receipts: dict[bytes, Receipt]
    ) -> Entry:
        timeline = TimelineRow(windowing.seconds, windowing.keep) if windowing else None
        entry = _at(Entry(self.database.next_id(), name, spec, 0, timeline=timeline), saved)
        self.reserve.require_whole()
        self.database.add(entry, receipts)
        self.entries[entry.id], self.saved[entry.id] = entry, saved
        return entry

    def alter(self, matrix: int, metadata: str, keep: int | None, horizon: Horizon) -> None:
        """Store new metadata and a new `keep`, and in the same transaction drop the saved windows past its horizon."""
        entry, saved = self.entries[matrix], self.saved[matrix].within(horizon)._replace(metadata=metadata)
        if entry.timeline and keep:
            entry = entry._replace(timeline=entry.timeline._replace(keep=keep))
        self._rewrite(entry, saved)

    def _rewrite(self, entry: Entry, saved: Saved) -> None:
        entry = _at(entry, saved)
        self.reserve.run_freeing(partial(self.database.alter, entry, _rows(entry.id, saved)))
        self.entries[entry.id], self.saved[entry.id] = entry, saved

    def add_derived(self, table: Derived, matrix: int, texts: dict[int, str]) -> None:
        self.reserve.require_whole()
        self.database.add_derived(table, matrix, texts)

    def set_summaries(self, matrix: int, page: Page) -> None:
        if matrix in self.entries:
            self.database.set_summaries(matrix, page.id)
            self.summaries[matrix] = page

    def drop_damaged_derived_pages(self) -> None:
        """Drop the references to damaged pages that can be recomputed: the sums of runs, and summaries."""
        lost = set(self.pages.damaged)
        for matrix, saved in list(self.saved.items()) if lost else ():
            intact = {run: one for run, one in saved.sums.items() if not (run.level and one.handle.id in lost)}
            if len(intact) < len(saved.sums):
                self._rewrite(self.entries[matrix], saved._replace(sums=intact))
            if matrix in self.summaries and self.summaries[matrix].id in lost:
                self.database.remove_summaries(matrix)
                del self.summaries[matrix]

    def remove(self, matrix: int) -> None:
        self.reserve.run_freeing(partial(self.database.remove, matrix))
        self._forget(matrix)

    def replace(self, matrix: int, successor: int) -> None:
        """Remove a matrix and give its name to another, in one transaction."""
        renamed = self.entries[successor]._replace(name=self.entries[matrix].name)
        self.reserve.run_freeing(partial(self.database.remove, matrix, renamed))
        self.entries[successor] = renamed
        self._forget(matrix)

    def _forget(self, matrix: int) -> None:
        del self.entries[matrix], self.saved[matrix]
        self.summaries.pop(matrix, None)
        self.carried_bytes = 0  # so that a checkpoint comes, and drops what was kept for this matrix
        self.deleted_bytes += sum(
            location.end - location.start
            for segment in self.segments.values()
            for (owner, _), location in segment.index.copy().items()
            if owner == matrix
        )

    @property
    def needs_reclaim(self) -> bool:
        """Say whether pages have become unused since the last `reclaim`. A write may have removed them already."""
        return self.pages.has_garbage or self.pages.collections != self._reclaimed_after

    def reclaim(self) -> None:
        """Give back the room of the pages that are no longer used, and of deleted rows."""
        self.pages.collect()
        self._reclaimed_after = self.pages.collections  # if shrinking fails, the next checkpoint tries again
        if self.database.free_bytes() > max(SLACK, self.database.used_bytes() // 8):
            while self.database.free_bytes():
                self.reserve.run_freeing(self.database.shrink)
        self._fit_reserve()

    def _fit_reserve(self) -> None:
        """Size the reserve for the journal of a deletion.

        Deleting a matrix may change every row but those of the pages, which are removed later and in steps.
        """
        self.reserve.resize(MIN_RESERVE + self.database.used_bytes() - self.pages.bytes_in_database)

    def checkpoint(self, saved: dict[int, Saved], receipts: Receipts, live: int, expired: float) -> None:
        """Save these states and receipts, and drop the log before segment `live`.

        A record is dropped only if a saved state holds it. Any others are gathered in the last sealed segment.
        """
        saved = {matrix: one for matrix, one in saved.items() if matrix in self.entries}
        entries = {matrix: _at(self.entries[matrix], one) for matrix, one in saved.items()}
        carried = self._unsaved(self.entries | entries, live)
        sums = {entry: _rows(matrix, saved[matrix]) for matrix, entry in entries.items()}
        first = min(self.segments) if carried else live
        self.reserve.run_freeing(partial(self.database.checkpoint, sums, receipts, first, expired))
        self.deleted_bytes = 0
        self.entries |= entries
        self.saved |= saved
        if carried:  # only now, since that segment held other batches too
            gathered = self.segments[live - 1].with_only(carried)
            with self._segmenting:
                self.segments = self.segments | {live - 1: gathered}
            sync_directory(self.path / "log")
            self.database.start_log_at(live - 1)
        self.carried_bytes = sum(end - start for _, start, end in carried.values())
        self._carried_records = len(carried)
        with self._segmenting:
            self.segments = {number: one for number, one in self.segments.items() if number >= live - bool(carried)}
        self._sweep()

    def _unsaved(self, entries: dict[int, Entry], live: int) -> dict[Batch, Location]:
        """Find the records before segment `live` that these entries' states do not hold."""
        return {
            (matrix, version): location
            for number, segment in self.segments.items()
            if number < live
            for (matrix, version), location in segment.index.items()
            if matrix in entries and version > entries[matrix].version
        }

    def _sweep(self) -> None:
        with self._segmenting:
            found = set(own_files(self.path / "log", SEGMENT))
            for path in found - {segment.path for segment in self.segments.values()} - self._staged.copy():
                path.unlink(missing_ok=True)


def _at(entry: Entry, saved: Saved) -> Entry:
    timeline = entry.timeline and entry.timeline._replace(sums=len(saved.sums), **saved.horizon._asdict())
    page = saved.page.id if saved.page else None
    return entry._replace(
        version=saved.version, updates=saved.updates, page=page, timeline=timeline, metadata=saved.metadata
    )


def _rows(matrix: int, saved: Saved) -> list[SumRow]:
    return [SumRow.of(matrix, *run, one.updates, float(one.mass), one.handle.id) for run, one in saved.sums.items()]
