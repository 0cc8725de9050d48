"""Tells when a source stops, a matrix is quarantined or the last backup gets old, and when that is over."""

import asyncio
import json
import logging
import time
from collections.abc import Iterator

from schatten_service.backup.snapshots import Snapshots
from schatten_service.matrices.catalogue import Catalogue
from schatten_service.notices.notice import Notice
from schatten_service.notices.outbox import Outbox
from schatten_service.sources.registry import Sources
from schatten_service.store.alerts import AlertTables, Changes
from schatten_sketches.errors import SchattenError
from schatten_sketches.timeline.times import written

logger = logging.getLogger(__name__)

CHECK_EVERY = 2.0  # seconds
BEGINS_AFTER = 10.0  # seconds for which a trouble must last, so that a broker's restart tells nobody
ENDS_AFTER = 30.0  # seconds for which it must stay away. After a restart, a silent follower takes 20 to be noticed


class Troubles:
    def __init__(
        self,
        catalogue: Catalogue,
        sources: Sources,
        snapshots: Snapshots,
        tables: AlertTables,
        outbox: Outbox,
        max_backup_age: float,
    ) -> None:
        self._catalogue, self._sources, self._snapshots = catalogue, sources, snapshots
        self._outbox, self._max_backup_age = outbox, max_backup_age
        self._told = {subject: Notice(*json.loads(body)) for subject, body in tables.all_of("troubles").items()}

    def _present(self) -> Iterator[Notice]:
        for matrix in self._catalogue.matrices.values():
            if matrix.error:
                title = f"{matrix.name} is quarantined"
                yield Notice(f"matrix/{matrix.id}", False, title, [matrix.error], f"#{matrix.name}")
        for matrix, source in self._sources.stopped():
            subject, title = f"source/{matrix.id}/{source['name']}", f"A source of {matrix.name} has an error"
            yield Notice(subject, False, title, [f"{source['name']}: {source['error']}"], f"#{matrix.name}")
        copied = self._snapshots.lineage.copied
        if copied and time.time() - copied > self._max_backup_age:
            yield Notice("backup", False, "The last backup is old", [f"It is from {written(int(copied))}"])

    async def run(self) -> None:
        differs_since: dict[str, float] = {}
        while True:
            await asyncio.sleep(CHECK_EVERY)
            now, present = time.monotonic(), {notice.subject: notice for notice in self._present()}
            differs_since = {one: differs_since.get(one, now) for one in present.keys() ^ self._told.keys()}
            due = [
                one for one, at in differs_since.items() if now - at >= (BEGINS_AFTER if one in present else ENDS_AFTER)
            ]
            if due:
                try:
                    await self._tell({subject: present.get(subject) for subject in sorted(due)})
                    differs_since = {one: at for one, at in differs_since.items() if one not in due}
                except SchattenError as error:
                    logger.warning("a notice is not stored yet: %s", error)

    async def _tell(self, changed: dict[str, Notice | None]) -> None:
        """Store and tell the troubles that have begun, and with None those that have ended."""
        notices = [notice or _end_of(self._told[subject]) for subject, notice in changed.items()]
        bodies = {subject: notice and json.dumps(notice) for subject, notice in changed.items()}
        await self._outbox.post(notices, Changes(troubles=bodies))
        self._told = {subject: notice for subject, notice in (self._told | changed).items() if notice}


def _end_of(notice: Notice) -> Notice:
    return notice._replace(is_end=True, title=f"Resolved: {notice.title}", lines=[f"It was: {notice.lines[0]}"])
