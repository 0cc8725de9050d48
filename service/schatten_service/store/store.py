"""The store as a whole: the order of writes that makes each change atomic.

The catalog is the source of truth. A page is stored before the catalog refers to it, and is removed only after the last
reference is. So whatever a crash leaves over is garbage, and is swept away when the store is next opened.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from types import MappingProxyType
from typing import NamedTuple

from schatten_service.store.alerts import AlertTables
from schatten_service.store.catalog import Catalog, Rows
from schatten_service.store.errors import damaged
from schatten_service.store.log import Location, Log, Record
from schatten_service.store.pages import Blobs, Page, Pages
from schatten_service.store.rows import Derived, Entry, Receipt, Receipts, SumRow, TimelineRow
from schatten_service.store.space import Space
from schatten_sketches.spec import Spec
from schatten_sketches.timeline.horizon import Horizon
from schatten_sketches.timeline.timeline import Run, StoredSum
from schatten_sketches.timeline.windows import Windowing


class Saved(NamedTuple):
    """A matrix at some version, with its state in pages."""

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


class Store(ABC):
    """An open store, which no other coordinator can write.

    Its methods block. Those that change the list of matrices must not run concurrently.
    """

    def __init__(self, name: str, catalog: Catalog, log: Log, blobs: Blobs, space: Space) -> None:
        self.name, self.catalog, self.log, self.space = name, catalog, log, space
        self.pages, self.alerts = Pages(catalog, blobs, space), AlertTables(catalog, space)
        entries = catalog.entries()
        self.entries = {entry.id: entry for entry in entries}
        self.saved, self.summaries = self._recover_pages(entries)
        """Each matrix's checkpoint, and its page of summaries. These keep the pages that the catalog names."""
        self.carried_bytes = self._carried_records = 0
        """The part of the log that the last checkpoint had to keep, for matrices that it could not save."""
        self.deleted_bytes = 0
        """The part of the log that belongs to deleted matrices."""
        self._reclaimed_after = 0

    @abstractmethod
    def lapse(self) -> str | None:
        """Return why another coordinator may have the store by now, or None while none can. This does not block.

        Once there is a cause, there always is, and every use of the store fails.
        """

    @abstractmethod
    def give_up(self, cause: str) -> None:
        """Let the store lapse, if it is one that can be opened again while this process lives."""

    @abstractmethod
    def _free_deleted_rows(self) -> None: ...

    @abstractmethod
    def close(self) -> None: ...

    def _recover_pages(self, entries: list[Entry]) -> tuple[dict[int, Saved], dict[int, Page]]:
        sums = {entry.id: self.catalog.sums(entry) if entry.timeline else [] for entry in entries}
        named = {entry.page for entry in entries if entry.page} | {row.page for rows in sums.values() for row in rows}
        summaries = self.catalog.summaries()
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

    def recover(self) -> Iterator[tuple[Record, Location]]:
        """Yield the log's records of existing matrices. Raise `Damaged` if a batch after a checkpoint is missing."""
        versions = {entry.id: entry.version for entry in self.entries.values()}
        for record, location in self.log.recover():
            if record.matrix in versions:
                known = versions[record.matrix]
                if record.version > known + 1:
                    raise damaged(self.log.name, f"batch {known + 1} of {self.entries[record.matrix].name} is missing")
                versions[record.matrix] = max(known, record.version)
                yield record, location
            else:
                self.deleted_bytes += location.size

    @property
    def log_bytes(self) -> int:
        """Return the bytes of the log that a checkpoint may be able to drop."""
        return self.log.size - self.carried_bytes

    @property
    def log_records(self) -> int:
        """Return the count of the log's records that a checkpoint may be able to drop."""
        return len(self.log) - self._carried_records

    def add(
        self, name: str, spec: Spec, windowing: Windowing | None, saved: Saved, receipts: dict[bytes, Receipt]
    ) -> Entry:
        timeline = TimelineRow(windowing.seconds, windowing.keep) if windowing else None
        entry = Entry(self.catalog.next_id(), name, spec, 0, timeline=timeline)
        self.add_all({entry: saved}, [("receipts", [(entry.id, key, *one) for key, one in receipts.items()])])
        return self.entries[entry.id]

    def add_all(self, matrices: Mapping[Entry, Saved], others: Iterable[tuple[str, Rows]]) -> None:
        """Store new matrices, and in the same transaction some rows of other tables."""
        entries = {entry.id: _at(entry, saved) for entry, saved in matrices.items()}
        self.space.require_whole()
        self.catalog.add({entries[one.id]: _rows(one.id, saved) for one, saved in matrices.items()}, others)
        self.entries |= entries
        self.saved |= {entry.id: saved for entry, saved in matrices.items()}

    def alter(self, matrix: int, metadata: str, keep: int | None, horizon: Horizon) -> None:
        """Store new metadata and a new `keep`, and in the same transaction drop the saved windows past its horizon."""
        entry, saved = self.entries[matrix], self.saved[matrix].within(horizon)._replace(metadata=metadata)
        if entry.timeline and keep:
            entry = entry._replace(timeline=entry.timeline._replace(keep=keep))
        self._rewrite(entry, saved)

    def _rewrite(self, entry: Entry, saved: Saved) -> None:
        entry = _at(entry, saved)
        self.space.run_freeing(partial(self.catalog.alter, entry, _rows(entry.id, saved)))
        self.entries[entry.id], self.saved[entry.id] = entry, saved

    def add_derived(self, table: Derived, matrix: int, texts: dict[int, str]) -> None:
        self.space.require_whole()
        self.catalog.add_derived(table, matrix, texts)

    def set_summaries(self, matrix: int, page: Page) -> None:
        if matrix in self.entries:
            self.catalog.set_summaries(matrix, page.id)
            self.summaries[matrix] = page

    def drop_damaged_derived_pages(self) -> None:
        """Drop the references to damaged pages that can be recomputed: the sums of runs, and summaries."""
        lost = set(self.pages.damaged)
        for matrix, saved in list(self.saved.items()) if lost else ():
            intact = {run: one for run, one in saved.sums.items() if not (run.level and one.handle.id in lost)}
            if len(intact) < len(saved.sums):
                self._rewrite(self.entries[matrix], saved._replace(sums=intact))
            if matrix in self.summaries and self.summaries[matrix].id in lost:
                self.catalog.remove_summaries(matrix)
                del self.summaries[matrix]

    def remove(self, matrix: int) -> None:
        self.space.run_freeing(partial(self.catalog.remove, matrix))
        self._forget(matrix)

    def replace(self, matrix: int, successor: int) -> None:
        """Remove a matrix and give its name to another, in one transaction."""
        renamed = self.entries[successor]._replace(name=self.entries[matrix].name)
        self.space.run_freeing(partial(self.catalog.remove, matrix, renamed))
        self.entries[successor] = renamed
        self._forget(matrix)

    def _forget(self, matrix: int) -> None:
        del self.entries[matrix], self.saved[matrix]
        self.summaries.pop(matrix, None)
        self.carried_bytes = 0  # so that a checkpoint comes, and drops what was kept for this matrix
        self.deleted_bytes += sum(one.size for (owner, _), one in self.log.index(math.inf).items() if owner == matrix)

    @property
    def needs_reclaim(self) -> bool:
        """Say whether pages have become unused since the last `reclaim`. A write may have removed them already."""
        return self.pages.has_garbage or self.pages.collections != self._reclaimed_after

    def reclaim(self) -> None:
        """Give back the room of the pages that are no longer used, and of deleted rows."""
        self.pages.collect()
        self._reclaimed_after = self.pages.collections  # if shrinking fails, the next checkpoint tries again
        self._free_deleted_rows()

    def checkpoint(self, saved: dict[int, Saved], receipts: Receipts, live: int, expired: float) -> None:
        """Save these states and receipts, and drop the log before segment `live`.

        A record is dropped only if a saved state holds it, or its matrix was deleted.
        """
        saved = {matrix: one for matrix, one in saved.items() if matrix in self.entries}
        entries = {matrix: _at(self.entries[matrix], one) for matrix, one in saved.items()}
        sums = {entry: _rows(matrix, saved[matrix]) for matrix, entry in entries.items()}
        self.space.run_freeing(partial(self.catalog.checkpoint, sums, receipts, expired))
        self.entries |= entries
        self.saved |= saved
        carried = {
            (matrix, version): location.size
            for (matrix, version), location in self.log.index(live).items()
            if matrix in self.entries and version > self.entries[matrix].version
        }
        self.log.cut(live, carried)
        self.deleted_bytes, self.carried_bytes, self._carried_records = 0, sum(carried.values()), len(carried)


def _at(entry: Entry, saved: Saved) -> Entry:
    timeline = entry.timeline and entry.timeline._replace(sums=len(saved.sums), **saved.horizon._asdict())
    page = saved.page.id if saved.page else None
    return entry._replace(
        version=saved.version, updates=saved.updates, page=page, timeline=timeline, metadata=saved.metadata
    )


def _rows(matrix: int, saved: Saved) -> list[SumRow]:
    return [SumRow.of(matrix, *run, one.updates, float(one.mass), one.handle.id) for run, one in saved.sums.items()]
