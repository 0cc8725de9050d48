"""The sources of every matrix: listing, adding and removing them, and keeping a feed running for each topic.

Each change is committed as a batch with no updates, so the log orders it among the batches that it affects.
"""

import asyncio
from collections.abc import Callable
from contextlib import closing, suppress
from typing import Any

from schatten_readers.read_as import format_options
from schatten_readers.schema import keys_of_source
from schatten_service.matrices.catalogue import Catalogue
from schatten_service.matrices.matrix import Matrix
from schatten_service.matrices.settings import checked_reading, require_valid_expressions
from schatten_service.sources.brokers import Brokers
from schatten_service.sources.feed import Feed
from schatten_service.sources.positions import Move, removal, require_room, source_name
from schatten_service.sources.reports import Report, Reports
from schatten_service.sources.subscription import LATEST, Place, Stored, Subscription
from schatten_service.store.metadata import POSITION, REPORT, SCHEMA, STATE, TOPIC, Change, Outdated
from schatten_service.write.chunks import Encoded
from schatten_service.write.ingest import Ingest
from schatten_sketches.errors import Conflict, InvalidInput, NotFound, SchattenError, shown
from schatten_workers.dispatch.pool import POLL_SECONDS
from schatten_workers.kafka.calls import Describe, Description

MAX_TOPICS = 100  # sources that read one, in a service. Each has a consumer on every worker that has a share of it

OVER_HTTP = "HTTP"  # stands for the batches that name no source


class Sources:
    def __init__(self, catalogue: Catalogue, brokers: Brokers, ingest: Ingest) -> None:
        self._brokers, self._ingest = brokers, ingest
        self._catalogue, self._reports, self._changing = catalogue, Reports(), asyncio.Lock()
        self._feeds = {
            (matrix, name): Feed(matrix, name, brokers, ingest)
            for matrix in catalogue.matrices.values()
            for name in matrix.metadata.named(TOPIC)
        }

    def listed(self, matrix: Matrix, with_state: bool = False) -> list[dict[str, Any]]:
        topics = (name for name in matrix.metadata.named(TOPIC) if (matrix, name) in self._feeds)
        names = sorted([*matrix.metadata.named(POSITION), *topics])
        return [self.described(matrix, name, with_state) for name in names]

    def watched(self) -> list[tuple[Matrix, dict[str, Any]]]:
        """Describe every source that can have an error, and a matrix's other batches if they are mostly skipped."""
        found = [(m, feed.described()) for (m, name), feed in self._feeds.items() if TOPIC + name in m.metadata.values]
        for matrix in self._catalogue.matrices.values():
            reports = matrix.metadata.named(REPORT).items()
            live = (name for name, report in reports if report["is_following"] or report["error"])
            found += [(matrix, self.described(matrix, name)) for name in live]
            if matrix.skip_share.error:
                found.append((matrix, {"name": OVER_HTTP, "lag": None, "error": matrix.skip_share.error}))
        return found

    def stopped(self) -> list[tuple[Matrix, dict[str, Any]]]:
        """Describe the sources that have an error. A quarantined matrix's are left out, since it has its own."""
        return [(matrix, source) for matrix, source in self.watched() if source["error"] and not matrix.error]

    def described(self, matrix: Matrix, name: str, with_state: bool = False) -> dict[str, Any]:
        feed = self._feeds.get((matrix, name))
        if feed and TOPIC + name in matrix.metadata.values:
            return feed.described()
        position = matrix.metadata.values.get(POSITION + name)
        if position is None:
            raise NotFound(f"{matrix.name} has no source named {shown(name)}")
        state = {"state": matrix.metadata.values.get(STATE + name, "")} if with_state else {}
        return {"name": name, "position": position} | state | self._reports.described(matrix, name)

    async def report(self, matrix: Matrix, move: Move, report: Report | None) -> None:
        """Move a source that posts its own batches, and note what its reader says. It is a batch only if it changes."""
        while True:
            is_done = move.is_done(matrix.metadata)
            changes = (move._replace(start=move.end) if is_done else move).changes(matrix.metadata)
            changes += self._reports.changes(matrix, move.source, report) if report else []
            with suppress(Outdated):
                if any(change.before != change.after for change in changes):
                    batch = Encoded.of_changes(changes, matrix.spec)
                    await self._ingest.add(matrix, lambda _: batch, None)  # noqa: B023
                break
        if report:
            self._reports.record(matrix, move.source, report)

    async def put(self, matrix: Matrix, name: str, topic: str, start: object, reading: object) -> bool:
        """Have the workers read a topic, or change how they read it. Say whether the source is new."""
        self._brokers.properties()
        checked = {} if reading is None else checked_reading(reading, matrix.spec)
        await require_valid_expressions(checked)
        wanted, stored = Subscription.new(topic, start, checked), Stored(matrix.metadata, source_name(name))
        ends = await self._ends(topic) if start == LATEST and not stored.subscription else None
        is_new = not stored.subscription

        def changes() -> list[Change]:
            if POSITION + name in matrix.metadata.values:
                raise Conflict(f"the source {shown(name)} posts its own batches: choose another name")
            before = stored.subscription
            if before:
                has_new_format = format_options(before.reading) != format_options(checked)
                forgetting = _forgetting_format(matrix, name) if has_new_format else []
                return [*_renewing(stored, before, wanted, name), *forgetting]
            require_room(matrix.metadata)
            if len(self._feeds) >= MAX_TOPICS:
                raise InvalidInput(f"a service reads topics for at most {MAX_TOPICS} sources: delete one")
            after = wanted._replace(since=None, topic_id=ends.topic_id) if ends else wanted
            places = [
                stored.moving(p, None, Place(end)) for p, end in (ends.ends if ends else {}).items() if end is not None
            ]
            return [stored.subscribing(None, after), Change(POSITION + name, None, None), *places]

        await self._change(matrix, name, changes)
        return is_new

    async def _ends(self, topic: str) -> Description | None:
        """Return the topic's current end offsets, or None on failure. Message timestamps then decide where to start."""
        with suppress(SchattenError), closing(self._brokers.link(self._brokers.worker(0))) as link:
            found: Description = await self._brokers.call(link, Describe(topic, None))
            return None if None in found.ends.values() else found
        return None

    async def remove(self, matrix: Matrix, name: str) -> None:
        stored = Stored(matrix.metadata, name)

        def changes() -> list[Change]:
            subscription = stored.subscription
            if subscription:
                places = (stored.moving(partition, place, None) for partition, place in stored.places().items())
                return [stored.subscribing(subscription, None), *places, *_forgetting_format(matrix, name)]
            self.described(matrix, name)  # which fails if there is no such source
            return [*removal(matrix.metadata, name), *_forgetting_format(matrix, name)]

        await self._change(matrix, name, changes)
        self._reports.forget(matrix, name)

    async def _change(self, matrix: Matrix, name: str, changes: Callable[[], list[Change]]) -> None:
        async def change() -> None:
            async with self._changing:
                while True:
                    with suppress(Outdated):  # one of the source's batches was committed meanwhile
                        await self._ingest.add(matrix, lambda _: Encoded.of_changes(changes(), matrix.spec), None)
                        break
                if TOPIC + name in matrix.metadata.values:
                    self._feeds[matrix, name] = Feed(matrix, name, self._brokers, self._ingest)
                else:
                    self._feeds.pop((matrix, name), None)
                    matrix.read_until.pop(name, None)

        await asyncio.shield(change())  # the feeds must follow the commit, even if the client has gone

    async def run(self) -> None:
        tasks: dict[Feed, asyncio.Task[None]] = {}
        async with asyncio.TaskGroup() as group:
            while True:
                self._feeds = {
                    key: feed for key, feed in self._feeds.items() if key[0].error or not key[0].ledger.closed
                }
                wanted = {feed for feed in self._feeds.values() if not feed.matrix.ledger.closed}
                for feed in tasks.keys() - wanted:
                    tasks.pop(feed).cancel()
                tasks |= {feed: group.create_task(feed.run()) for feed in wanted - tasks.keys()}
                await asyncio.sleep(POLL_SECONDS)


def _forgetting_format(matrix: Matrix, name: str) -> list[Change]:
    stored = {key: matrix.metadata.decision(key) for key in keys_of_source(name)}
    return [Change(SCHEMA + key, value, None) for key, value in stored.items() if value is not None]


def _renewing(stored: Stored, before: Subscription, wanted: Subscription, name: str) -> list[Change]:
    """Return the changes for a repeated PUT: it sets the reading, and clears any errors about lost messages."""
    if before.topic != wanted.topic:
        raise Conflict(f"the source {shown(name)} reads {shown(before.topic)}: delete it, or choose another name")
    after = before._replace(reading=wanted.reading, edition=wanted.edition)
    troubled = {partition: place for partition, place in stored.places().items() if place.trouble}
    cleared = (stored.moving(p, place, place._replace(trouble=None, is_halted=False)) for p, place in troubled.items())
    return [stored.subscribing(before, after), *cleared]
