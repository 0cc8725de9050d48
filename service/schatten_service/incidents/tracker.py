"""Keeps the incidents. Each change is stored in one transaction with its notices, before anyone can see it."""

import asyncio
import logging
import math
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from schatten_service.incidents.course import Course
from schatten_service.incidents.incident import SHOWN_FOR, Incident, State
from schatten_service.incidents.review import Review, Update
from schatten_service.incidents.wording import notice_of
from schatten_service.matrices.catalogue import Catalogue
from schatten_service.matrices.matrix import Matrix
from schatten_service.notices.outbox import Outbox
from schatten_service.store.alerts import AlertTables, Changes, Tally
from schatten_service.store.errors import use_store
from schatten_sketches.errors import Conflict, NotFound, SchattenError, shown
from schatten_sketches.findings.calibration import pause_of
from schatten_sketches.timeline.period import Period
from schatten_sketches.timeline.times import EARLIEST, LATEST
from schatten_workers.threads import Turns

logger = logging.getLogger(__name__)

SWEEP_EVERY = 1.0  # seconds between checks for the incidents of deleted matrices


@dataclass
class _Kept:
    """What is in memory of one matrix's incidents."""

    name: str = "a deleted matrix"
    shown: dict[str, Incident] = field(default_factory=dict)
    """Those that are unresolved, or have a gauge."""
    last_end: float = -math.inf
    is_unreviewed: bool = False
    """A review is running, or the last one has failed."""
    changing: asyncio.Lock = field(default_factory=asyncio.Lock)


class Tracker:
    def __init__(self, catalogue: Catalogue, tables: AlertTables, outbox: Outbox) -> None:
        self._catalogue, self._tables, self._outbox, self._turns = catalogue, tables, outbox, Turns()
        self._kept = defaultdict[int, _Kept](_Kept)
        for matrix, last_end in tables.last_ends().items():
            recent = map(Incident.from_json, tables.recent_incidents(matrix, LATEST, time.time() - SHOWN_FOR))
            self._kept[matrix] = _Kept(shown={one.id: one for one in recent}, last_end=last_end or -math.inf)

    def is_behind(self, matrix: Matrix) -> bool:
        """Say whether a review would matter, even if the matrix has had no update."""
        if self.is_unreviewed(matrix):
            return True
        return self._could_change(matrix) and matrix.settled_before(time.time()) > matrix.verdicts.unreviewed_from

    def is_unreviewed(self, matrix: Matrix) -> bool:
        """Say whether its last review has failed, or has not ended."""
        kept = self._kept.get(matrix.id)
        return bool(kept and kept.is_unreviewed)

    def _could_change(self, matrix: Matrix) -> bool:
        kept, flagged = self._kept.get(matrix.id), matrix.verdicts.flagged
        has_findings = bool(flagged) and flagged[-1] >= matrix.verdicts.unreviewed_from
        return has_findings or bool(kept and (self.shown(matrix) or kept.last_end > _affected_after(matrix)))

    async def review(self, matrix: Matrix) -> None:
        """Bring a matrix's incidents up to date with the pass that has just ended. A failure leaves that due."""
        verdicts = matrix.verdicts
        if self._could_change(matrix):
            kept = self._kept[matrix.id]
            kept.name, kept.is_unreviewed = matrix.name, True
            try:
                async with kept.changing:
                    now = time.time()
                    review = Review(matrix, verdicts.unreviewed_from, now)
                    wanted = matrix.id, _affected_after(matrix) - review.lookback, now - SHOWN_FOR
                    stored = await use_store(lambda: _parsed(self._tables.recent_incidents(*wanted)))
                    await self._commit(kept, await self._turns.finish(review.of(stored)))
            except SchattenError as error:
                logger.warning("the incidents of %s are not up to date yet: %s", matrix.name, error)
                return
            verdicts.unreviewed_from = review.settled_before
        else:
            verdicts.unreviewed_from = verdicts.settled_before
        if matrix.id in self._kept:
            self._kept[matrix.id].is_unreviewed = False

    async def _commit(self, kept: _Kept, updates: list[Update]) -> None:
        if updates:
            notices = [notice_of(incident, event, kept.name) for incident, events in updates for event in events]
            rows = await asyncio.to_thread(lambda: [update.incident.to_row() for update in updates])
            await self._outbox.post(notices, Changes(rows))
        now, incidents = time.time(), kept.shown | {incident.id: incident for incident, _ in updates}
        kept.shown = {one.id: one for one in incidents.values() if one.is_shown(now)}
        kept.last_end = max([kept.last_end, *(one.end for one in incidents.values() if one.end is not None)])

    async def change(self, name: str, changes: Mapping[str, Any]) -> dict[str, Any]:
        """Set an incident's `state`, `verdict` or `note`."""
        matrix, _ = await self.find(name)
        kept = self._kept[matrix.id]
        async with kept.changing:
            _, before = await self.find(name)
            incident, kept.name = replace(before, **changes), matrix.name
            if before.state == "resolved" != incident.state:
                raise Conflict(f"the incident {name} is resolved, and cannot be acknowledged: give no state")
            is_resolving = before.state != "resolved" == incident.state
            if is_resolving:
                incident = replace(incident, end=incident.end_at(time.time()), is_resolved_by_hand=True)
            await self._commit(kept, [Update(incident, ["resolved"] if is_resolving else [])])
        return incident.to_dict(matrix.name)

    async def find(self, name: str) -> tuple[Matrix, Incident]:
        body = await use_store(self._tables.incident, name) if name.isascii() and name.isalnum() else None
        incident = Incident.from_json(body) if body else None
        matrix = incident and self._matrices().get(incident.matrix)
        if not (incident and matrix):
            raise NotFound(f"there is no incident {shown(name)}: a matrix keeps its newest 10,000, until it is deleted")
        return matrix, incident

    async def listed(self, name: str | None, state: State | None, period: Period, limit: int) -> list[dict[str, Any]]:
        """Return the incidents of one matrix or of all, the newest first."""

        def listing() -> list[dict[str, Any]]:
            found = _parsed(self._tables.incidents(wanted, state, *period.ends(time.time()), limit))
            return [one.to_dict(names[one.matrix]) for one in found if one.matrix in names]

        wanted = None if name is None else self._catalogue.find(name).id
        names = {number: matrix.name for number, matrix in self._matrices().items()}
        return await use_store(listing)

    async def tally(self, matrix: Matrix) -> Tally:
        return await use_store(self._tables.tally, matrix.id)

    async def chart(self, matrix: Matrix, incident: Incident) -> dict[str, object] | None:
        """Return an incident's series, or None if the matrix has not been judged since the service started."""
        return await self._turns.finish(Course(matrix).chart(incident)) if matrix.verdicts.timeline else None

    def shown(self, matrix: Matrix) -> list[Incident]:
        """Return the incidents that have a gauge. The unresolved ones are among them."""
        kept, now = self._kept.get(matrix.id), time.time()
        return [one for one in kept.shown.values() if one.is_shown(now)] if kept else []

    def all_shown(self) -> Iterator[tuple[Matrix, Incident]]:
        return ((matrix, one) for matrix in self._catalogue.windowed for one in self.shown(matrix))

    def _matrices(self) -> dict[int, Matrix]:
        return {matrix.id: matrix for matrix in self._catalogue.windowed}

    async def sweep(self) -> None:
        """Delete the incidents of deleted matrices, and tell the end of those that were open. Ids are never reused."""
        while True:
            await asyncio.sleep(SWEEP_EVERY)
            for matrix in self._kept.keys() - self._matrices().keys() if self._kept else ():
                kept = self._kept[matrix]
                async with kept.changing:
                    unresolved = [one for one in kept.shown.values() if one.state != "resolved"]
                    try:
                        notices = [notice_of(one, "deleted", kept.name) for one in unresolved]
                        await self._outbox.post(notices, Changes(deleted_matrices=[matrix]))
                        del self._kept[matrix]
                    except SchattenError as error:
                        logger.warning("the incidents of %s are not deleted yet: %s", kept.name, error)


def _affected_after(matrix: Matrix) -> float:
    """Return the time after which an incident must have ended, for the unreviewed windows to bear on it."""
    timeline = matrix.verdicts.timeline or matrix.timeline
    assert timeline
    seconds, since = timeline.windowing.seconds, -math.inf if timeline.since is None else timeline.since
    return max((max(matrix.verdicts.unreviewed_from, since) - pause_of(seconds) - 1) * seconds, EARLIEST)


def _parsed(bodies: list[str]) -> list[Incident]:
    return list(map(Incident.from_json, bodies))
