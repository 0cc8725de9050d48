"""A matrix as the coordinator knows it."""

import asyncio
import json
import math
import time
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from schatten_readers.schema import COLUMN_NAMES
from schatten_readers.skipping import SkipShare
from schatten_service.matrices.memory import Held, Memory, Paged
from schatten_service.matrices.retention import Retention
from schatten_service.matrices.settings import StoredSettings
from schatten_service.matrices.verdicts import Verdicts
from schatten_service.store.metadata import Metadata
from schatten_service.store.rows import Entry
from schatten_service.store.store import Saved
from schatten_sketches.arrays import Bytes
from schatten_sketches.encoding import codec
from schatten_sketches.errors import Quarantined
from schatten_sketches.estimators import Answers
from schatten_sketches.findings.finding import ColumnNames
from schatten_sketches.findings.summaries import rules_digest
from schatten_sketches.state import ENTRY_BYTES, State, entry_limit, state_bytes
from schatten_sketches.timeline.figures import Figures
from schatten_sketches.timeline.horizon import Horizon
from schatten_sketches.timeline.timeline import Run, StoredSum, Timeline
from schatten_sketches.timeline.times import EARLIEST, WEEK
from schatten_sketches.timeline.windows import BEFORE_ALL, NO_WINDOW, Slot, Windowing, require_windows
from schatten_workers.dispatch.ledger import Ledger

MATRIX_OVERHEAD, WINDOW_OVERHEAD = 6144, 2560  # bytes of memory for a matrix or a window whose state is on disk
LIVE_WITHIN = 2  # windows after the end of the newest one, by which its update came if the stream was live
GAP_GROWTH, LONGEST_GAP = 1.05, 5 * WEEK  # a silence is judged until it is this many seconds long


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
    def __init__(
        self, entry: Entry, total: Paged, saved: Saved, memory: Memory, others: Mapping[str, "Matrix"]
    ) -> None:
        self._others = others
        self.id, self.name, self.spec = entry.id, entry.name, entry.spec
        self.updates = entry.updates
        self.metadata = Metadata.from_json(entry.metadata)
        self.settings = StoredSettings().changed(self.metadata.settings, entry.spec)
        self.total = total
        """The sum of the batches drained from the workers so far. The timeline holds the same batches."""
        self.timeline: Timeline[Paged] | None = None
        self.retention = Retention([], Horizon())
        self.figures: dict[int, Figures] | None = None
        """The figures by window, once they have been read from the store."""
        self.verdicts = Verdicts()
        self.ledger = Ledger(entry.id, entry.name, entry.spec, entry.version, self._add)
        self.ledger.limit = self.limit
        self.read_until: dict[str, float] = {}
        """For each source that reads a topic, the time from which updates may still wait there."""
        self.skip_share = SkipShare()
        """Of the batches that the service has parsed since it started."""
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
            horizon = saved.horizon
            if horizon.since is not None and not horizon.dropped:  # before format 5
                horizon = Horizon.assumed(horizon.since, windowing.number(time.time()))
            self._move_to(Timeline(self.spec, windowing, memory, windows, horizon, runs, self.limit))
            self.retention = Retention(sorted(windows), horizon)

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
        """Return an estimate of the bytes that a checkpoint would write, made without a drain."""
        return min(max(self.bytes, ENTRY_BYTES * self.limit), ENTRY_BYTES * self.updates)

    @property
    def limit(self) -> int:
        """Return the most entries that one of its sums may hold."""
        return entry_limit(self.spec) if self.settings.max_entries is None else self.settings.max_entries

    def snapshot(self, version: int) -> Snapshot:
        """Return the matrix at this version. It must be drained."""
        return Snapshot(version, self.total, self.timeline)

    @property
    def error(self) -> str | None:
        """Return why the matrix is quarantined, or None if it is not."""
        return str(self.ledger.closed) if isinstance(self.ledger.closed, Quarantined) else None

    def pages(self) -> set[int]:
        """Return the ids of the pages of its total and windows. Those of runs are left out: they can be recomputed."""
        windows = self.timeline.windows.values() if self.timeline else ()
        return {paged.page.id for paged in (self.total, *(one.handle for one in windows)) if paged.page}

    def require_windows(self, wanted: str) -> Windowing:
        return require_windows(self.windowing, self.name, wanted)

    @property
    def reference(self) -> "Matrix | None":
        return self._others.get(self.settings.reference or "")

    @property
    def has_new_reference(self) -> bool:
        """Say whether its reference has had batches, or has been replaced, since its last pass."""
        return self.verdicts.reference != (self.reference and (self.reference.id, self.reference.version))

    @property
    def awaits_judging(self) -> bool:
        """Say whether its batches, settings, reference or kept windows have changed since its last pass."""
        verdicts = self.verdicts
        has_dropped = bool(self.timeline and verdicts.timeline and self.timeline.since != verdicts.timeline.since)
        is_stale = verdicts.version != self.version or verdicts.stale_from < math.inf
        return is_stale or has_dropped or self.has_new_reference or self._has_unjudged_silence

    @property
    def _has_unjudged_silence(self) -> bool:
        """Once a gap is a finding, it is judged again only when it has grown by some share, for its length."""
        if not (self.timeline and self.timeline.numbers):
            return False
        now, first_empty = time.time(), self.timeline.numbers[-1] + 1
        judged = max(self.verdicts.gap_end - first_empty, 0)
        growth = GAP_GROWTH if first_empty in self.verdicts.judged else 1
        return self.gap_end(now, self.settled_before(now)) - first_empty > growth * judged

    def gap_end(self, now: float, settled_before: int) -> int:
        """Return the window up to which the silence after the newest one counts as a gap.

        It counts only if the stream was live, and so not at the end of an old file.
        """
        if not (self.timeline and self.timeline.numbers):
            return BEFORE_ALL
        first_empty, seconds = self.timeline.numbers[-1] + 1, self.timeline.windowing.seconds
        was_live = (self.metadata.updated or now) <= (first_empty + LIVE_WITHIN) * seconds
        was_live |= self.verdicts.gap_end > first_empty or first_empty in self.verdicts.judged  # despite a late update
        return min(settled_before, first_empty + LONGEST_GAP // seconds + 1) if was_live else BEFORE_ALL

    @property
    def column_names(self) -> ColumnNames:
        return ColumnNames(*json.loads(self.metadata.decision(COLUMN_NAMES) or "[]"))

    @property
    def unjudged(self) -> int:
        """Return the count of the windows that wait for a verdict, or for a new one."""
        numbers = self.timeline.numbers if self.timeline else []
        return len(numbers) - bisect_left(numbers, self.verdicts.stale_from)

    def settled_before(self, now: float) -> int:
        """Return the number of the first window that is not settled: it may still fill, so it cannot have a drop."""
        assert self.timeline
        ended = self.timeline.windowing.number(now - self.settings.lateness)
        is_quiet = now - (self.metadata.updated or 0) >= self.settings.lateness
        settled = ended if is_quiet or not self.timeline.numbers else min(ended, self.timeline.numbers[-1])
        return min(settled, self.read_before(now))

    def read_before(self, now: float) -> int:
        """Return the number of the first window for which a topic may still have updates."""
        assert self.timeline
        read_until = max(min([now, *self.read_until.values()]) - self.settings.lateness, EARLIEST)
        return self.timeline.windowing.number(read_until)

    def shown_before(self, now: float) -> int:
        """Return the first window that is not settled, or whose verdict may be from when it was still filling."""
        settled_before = self.settled_before(now)
        if settled_before != self.verdicts.settled_before and not self.awaits_judging:
            self.verdicts.settled_before = settled_before
        return min(settled_before, self.verdicts.settled_before)

    def release(self) -> None:
        """Free a deleted matrix's memory and pages now. A reference cycle with its ledger may keep it alive."""
        self.total, self.figures, self.verdicts = Paged(self.spec), None, Verdicts()
        self.cached.clear()
        self._memory.fixed -= MATRIX_OVERHEAD
        if self.timeline:
            self._move_to(Timeline(self.spec, self.timeline.windowing, self._memory))

    async def trim(self) -> None:
        """Drop the windows that are past `keep` at the current time."""
        async with self._adding:
            timeline = self.timeline
            if timeline:
                self._move_to(timeline.trimmed(timeline.windowing.keep, time.time()))

    async def adopt(self, settings: StoredSettings, keep: int | None) -> None:
        """Apply new settings, and a new `keep`, once they are stored. This cannot fail."""
        async with self._adding:
            before, self.settings, self.metadata.settings = self.settings, settings, settings.to_dict()
            if rules_digest(settings, settings.reference) != rules_digest(before, before.reference):
                self.verdicts.note_change(-math.inf)
                self.verdicts.is_outdated = bool(self.timeline)
            if self.limit != self.ledger.limit:
                self.ledger.limit = self.limit
                self.cached.clear()
                if self.timeline:  # a sum over windows that was a sketch may now fit in entries
                    self.timeline = replace(self.timeline, max_entries=self.limit, runs={})
            if self.timeline and keep:
                trimmed = self.timeline.trimmed(keep, time.time())
                self._move_to(replace(trimmed, runs=trimmed.current_runs()))  # sums of dropped windows take room too
                self.retention.add((), self.timeline.windowing, time.time())

    async def _add(self, data: Bytes) -> None:
        def added() -> tuple[Paged, Timeline[Paged] | None, float]:
            parts: dict[Slot, State] = dict(codec.decode(data, self.spec))  # type: ignore[arg-type]
            for part in parts.values():  # the sender vouches for the kind, even if a posted sketch is a difference
                part.difference = False
            terms = (part.under(self.limit) for part in ([parts[NO_WINDOW]] if NO_WINDOW in parts else parts.values()))
            total = self._memory.page(State.sum([self._memory.read(self.total).under(self.limit), *terms]))
            timeline = self.timeline and self.timeline.with_parts(parts, time.time())
            kept = (slot.window for slot in parts if timeline and slot.window in timeline.windows and not slot.dropped)
            return total, timeline, min(kept, default=math.inf)  # type: ignore[type-var, return-value]

        async with self._adding:
            total, timeline, oldest = await asyncio.to_thread(added)
            if not self.ledger.closed:
                self.total = total
                if timeline:
                    self._move_to(timeline)
                    self.verdicts.note_change(oldest)

    def _move_to(self, timeline: Timeline[Paged]) -> None:
        before = len(self.timeline.windows) if self.timeline else 0
        self._memory.fixed += WINDOW_OVERHEAD * (len(timeline.windows) - before)
        self.timeline = timeline
