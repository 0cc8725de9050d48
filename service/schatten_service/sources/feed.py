"""Keeps the workers reading one topic into one matrix.

No worker owns a partition. Each call says where to begin, and its sums count only if that is still the stored offset.
So partitions can be reassigned at any moment, and a worker that was thought lost can do no harm.
"""

import asyncio
import logging
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from schatten_readers.read_as import merged
from schatten_service.matrices.matrix import Matrix
from schatten_service.sources.brokers import Brokers
from schatten_service.sources.status import FeedStatus
from schatten_service.sources.subscription import UNKNOWN, Place, Stored, Subscription
from schatten_service.store.metadata import SCHEMA, Outdated
from schatten_service.write.chunks import Encoded
from schatten_service.write.ingest import Ingest
from schatten_service.write.parsing import with_schema
from schatten_sketches.errors import SchattenError
from schatten_workers.cluster import TopicLink
from schatten_workers.dispatch.pool import POLL_SECONDS
from schatten_workers.kafka.calls import Describe, Description, Progress, Read, Sums, require_same_topic

logger = logging.getLogger(__name__)

DESCRIBE_EVERY = 1.0  # seconds between looks at the topic's partitions and their ends


class Feed:
    """The task that reads one source's topic. It is replaced when its subscription gets a new edition."""

    def __init__(self, matrix: Matrix, name: str, brokers: Brokers, ingest: Ingest) -> None:
        self.matrix, self.name, self._brokers, self._ingest = matrix, name, brokers, ingest
        self._stored, self._status = Stored(matrix.metadata, name), FeedStatus()
        # This varies, so that small topics do not all begin at one worker.
        self._first_worker = matrix.id + zlib.crc32(name.encode())
        assert self._stored.subscription
        self._edition = self._stored.subscription.edition
        self._hold_back_windows()

    @property
    def _subscription(self) -> Subscription:
        subscription = self._stored.subscription
        if not subscription or subscription.edition != self._edition:
            raise Outdated(self.name)
        return subscription

    def described(self) -> dict[str, Any]:
        places, subscription = self._stored.places(), self._stored.subscription
        assert subscription
        return {
            "name": self.name,
            "position": ",".join(f"{partition}:{place.offset}" for partition, place in places.items()),
            "topic": subscription.topic,
            "reading": subscription.reading,
            "lag": self._status.lag(places),
            "skipped": sum(place.skipped for place in places.values()),
            "error": self.matrix.error or self._status.error(places),
            "note": self._status.note,
        }

    async def run(self) -> None:
        readers: dict[str, asyncio.Task[None]] = {}
        try:
            async with asyncio.TaskGroup() as group:
                group.create_task(self._keep_describing())
                while True:
                    readers = {address: task for address, task in readers.items() if not task.done()}
                    for address in set(self._brokers.workers()) - readers.keys():
                        readers[address] = group.create_task(self._keep_reading(address))
                    await asyncio.sleep(POLL_SECONDS)
        finally:
            self._status.ends = None

    async def _keep_describing(self) -> None:
        while True:
            with (
                self._failures_shown(None),
                closing(self._brokers.link(self._brokers.worker(self._first_worker))) as link,
            ):
                while link.address in self._brokers.workers():
                    with self._failures_shown(None):
                        await self._describe(link)
                    await asyncio.sleep(DESCRIBE_EVERY)
            await asyncio.sleep(POLL_SECONDS)

    async def _describe(self, link: TopicLink) -> None:
        """Fetch the end offset of each partition, and store a starting offset for any new one."""
        before, known = self._subscription, self._stored.places()
        placed = frozenset(partition for partition, place in known.items() if place.offset != UNKNOWN)
        found: Description = await self._brokers.call(link, Describe(before.topic, before.since, placed))
        require_same_topic(before.topic, before.topic_id, found.topic_id)
        after = before._replace(topic_id=before.topic_id or found.topic_id)
        starts = dict.fromkeys(found.ends.keys() - known.keys(), UNKNOWN) | found.starts
        if starts or after != before:
            places = [self._stored.moving(p, known.get(p), Place(start)) for p, start in starts.items()]
            await self._commit(Encoded.of_changes([self._stored.subscribing(before, after), *places], self.matrix.spec))
        self._status.ends = found.ends
        self._status.failures.pop(None, None)

    async def _keep_reading(self, address: str) -> None:
        with closing(self._brokers.link(address)) as link:
            while address in self._brokers.workers():
                with self._failures_shown(address):
                    places = self._partitions_for(address)
                    if places:
                        await self._read(link, places)
                        self._status.failures.pop(address, None)
                        continue
                    self._status.failures.pop(address, None)
                    link.close()  # which frees its consumer
                await asyncio.sleep(POLL_SECONDS)
        self._status.failures.pop(address, None)

    def _partitions_for(self, address: str) -> dict[int, Place]:
        if self._status.ends is None:
            return {}
        self._status.follow_reading(self.matrix.settings.reading)
        workers = self._brokers.workers()
        own = range((workers.index(address) - self._first_worker) % len(workers), len(self._status.ends), len(workers))
        places = {partition: place for partition in own if (place := self._stored.place(partition))}
        return {p: place for p, place in places.items() if not place.is_halted and self._status.may_read(p)}

    async def _read(self, link: TopicLink, places: dict[int, Place]) -> None:
        await self._ingest.admit(self.matrix)
        matrix, subscription, reading = self.matrix, self._subscription, self.matrix.settings.reading
        call = Read(
            subscription.topic,
            subscription.topic_id,
            {partition: place.offset for partition, place in places.items()},
            {partition: place.anchor for partition, place in places.items() if place.anchor},
            matrix.spec,
            matrix.windowing,
            matrix.limit,
            merged(reading, subscription.reading),
            self.name,
            matrix.metadata.named(SCHEMA),
        )
        sums: Sums = await self._brokers.call(link, call)
        if matrix.settings.reading != reading:  # some of these messages may have been sent after the change
            raise Outdated(self.name)
        moves = [self._stored.moving(p, places[p], _after(places[p], one)) for p, one in sums.progress.items()]
        moves = [move for move in moves if move.after != move.before]
        if moves:
            batch = Encoded.of(sums.payload, sums.updates, matrix.spec)
            changes = [self._stored.subscribing(subscription, subscription), *moves]
            await self._commit(with_schema(batch._replace(changes=changes), sums.schema, matrix.metadata))
        self._status.record(sums, call)

    async def _commit(self, batch: Encoded) -> None:
        await self._ingest.add(self.matrix, lambda _: batch, None)

    @contextmanager
    def _failures_shown(self, address: str | None) -> Iterator[None]:
        """Report a failure as the source's error. `address` is the reading worker, or None for `_describe`."""
        status = self._status
        try:
            yield
        except Outdated:  # another reader has come first, so the next call begins at the new offsets
            pass
        except SchattenError as error:
            if str(error) not in status.failures.values() and not self.matrix.ledger.closed:
                logger.warning("the source %r of %s has stopped: %s", self.name, self.matrix.name, error)
            status.failures[address] = str(error)
            if address is None:
                status.ends = None
        if address is None:
            self._hold_back_windows()

    def _hold_back_windows(self) -> None:
        subscription = self._stored.subscription
        if subscription and subscription.edition == self._edition:
            self.matrix.read_until[self.name] = self._status.read_until(self._stored.places())


def _after(place: Place, progress: Progress) -> Place:
    return Place(
        progress.offset,
        place.skipped + progress.skipped,
        place.time if progress.time is None else progress.time,
        progress.loss or place.trouble,
        progress.is_halted,
        progress.anchor,
    )
