"""A matrix as the coordinator knows it."""

import asyncio
import time
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from service.matrices.memory import Held, Memory, Paged
from service.store.database import Entry
from service.store.directory import Saved
from sketches.arrays import Bytes
from sketches.encoding import codec
from sketches.errors import SetAside
from sketches.estimators import Answers
from sketches.state import ENTRY_BYTES, State, state_bytes
from sketches.timeline.figures import Figures
from sketches.timeline.timeline import Run, StoredSum, Timeline
from sketches.timeline.windows import NO_WINDOW, Slot, Windowing, require_windows
from workers.dispatch.ledger import Ledger

MATRIX_OVERHEAD, WINDOW_OVERHEAD = 4096, 2048  # bytes of memory for one whose state is on disk


class Snapshot(NamedTuple):
    """A matrix at one version."""

    version: int
    total: Paged
    timeline: Timeline[Paged] | None

    def sums(self) -> dict[Run, StoredSum[Paged]]:
        if self.timeline is None:
            return {}
        return {Run(0, number): one for number, one in self.timeline.windows.items()} | self.timeline.current_runs()


class SubjectType(NamedTuple):
    """Says whether a question is about a difference, and whether about a range. Each has its own cache."""

    difference: bool
    range: bool


@dataclass
class Cached:
    made_from: tuple[Any, ...] = ()
    answers: Held[Answers] = field(default_factory=lambda: Held(None))
    estimating: asyncio.Lock = field(default_factory=asyncio.Lock)


class Matrix:
    def __init__(self, entry: Entry, total: Paged, saved: Saved, memory: Memory) -> None:
        self.id, self.name, self.spec = entry.id, entry.name, entry.spec
        self.updates = entry.updates
        self.total = total
        """The sum of the batches that have come back from the workers, as is the timeline."""
        self.timeline: Timeline[Paged] | None = None
        self.figures: dict[int, Figures] | None = None
        """The figures by window, once they have been read from the store."""
        self.ledger = Ledger(entry.id, entry.name, entry.spec, entry.version, self._add)
        self.listing = asyncio.Lock()
        self.cached = defaultdict[SubjectType, Cached](Cached)
        """The latest answers of each sort."""
        self._memory, self._adding = memory, asyncio.Lock()
        memory.fixed += MATRIX_OVERHEAD
        if entry.timeline:
            sums = {
                run: StoredSum(Paged(self.spec, count, page), count, mass)
                for run, (page, count, mass) in saved.sums.items()
            }
            windows = {run.number: one for run, one in sums.items() if not run.level}
            runs = {run: one for run, one in sums.items() if run.level}
            windowing = Windowing(entry.timeline.seconds, entry.timeline.keep)
            self._move_to(Timeline(self.spec, windowing, memory, windows, saved.since, runs))

    @property
    def version(self) -> int:
        return self.ledger.version

    @property
    def windowing(self) -> Windowing | None:
        return self.timeline.windowing if self.timeline else None

    @property
    def bytes(self) -> int:
        return state_bytes(self.spec)

    @property
    def unsaved_bytes(self) -> int:
        """What a checkpoint may have to write, as far as is known before a drain."""
        return min(self.bytes, ENTRY_BYTES * self.updates)

    def snapshot(self, version: int) -> Snapshot:
        """Return the matrix at this version. It must be drained."""
        return Snapshot(version, self.total, self.timeline)

    @property
    def error(self) -> str | None:
        """Why it has been set aside, if it has."""
        return str(self.ledger.closed) if isinstance(self.ledger.closed, SetAside) else None

    def pages(self) -> set[int]:
        """List the pages that it cannot do without. The sums over runs can be made again."""
        windows = self.timeline.windows.values() if self.timeline else ()
        return {paged.page.id for paged in (self.total, *(one.handle for one in windows)) if paged.page}

    def require_windows(self, wanted: str) -> Windowing:
        return require_windows(self.windowing, self.name, wanted)

    def let_go(self) -> None:
        """Free a deleted matrix's memory and pages now. It is in a cycle with its ledger, so it may linger."""
        self.total, self.figures = Paged(self.spec), None
        self.cached.clear()
        self._memory.fixed -= MATRIX_OVERHEAD
        if self.timeline:
            self._move_to(Timeline(self.spec, self.timeline.windowing, self._memory))

    async def trim(self, keep: int | None = None) -> None:
        """Drop the windows that the clock, or a new `keep`, has pushed out."""
        async with self._adding:
            if timeline := self.timeline:
                self._move_to(timeline.trimmed(keep or timeline.windowing.keep, time.time()))

    async def _add(self, data: Bytes) -> None:
        def added() -> tuple[Paged, Timeline[Paged] | None]:
            parts: dict[Slot, State] = dict(codec.decode(data, self.spec))  # type: ignore[arg-type]
            for part in parts.values():  # the kind is the sender's promise, whatever a posted sketch was made from
                part.difference = False
            total = self._memory.read(self.total) + parts.get(NO_WINDOW, next(iter(parts.values())))
            return self._memory.page(total), self.timeline and self.timeline.with_parts(parts, time.time())

        async with self._adding:
            total, timeline = await asyncio.to_thread(added)
            if not self.ledger.closed:
                self.total = total
                if timeline:
                    self._move_to(timeline)

    def _move_to(self, timeline: Timeline[Paged]) -> None:
        before = len(self.timeline.windows) if self.timeline else 0
        self._memory.fixed += WINDOW_OVERHEAD * (len(timeline.windows) - before)
        self.timeline = timeline
