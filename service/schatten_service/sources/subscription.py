"""What a matrix stores of a source that reads a topic: its subscription, and its place in each partition."""

import re
import time
import uuid
from collections.abc import Mapping
from typing import Any, NamedTuple

from schatten_service.store.metadata import OFFSET, TOPIC, Change, Metadata
from schatten_sketches.errors import InvalidInput, shown
from schatten_sketches.timeline.times import named_time
from schatten_workers.kafka.calls import Anchor

EARLIEST, LATEST = "earliest", "latest"
UNKNOWN = -1  # the offset in a partition that has had no leader since the source first saw it


class Subscription(NamedTuple):
    topic: str
    reading: Mapping[str, Any]
    since: int | None
    """A partition that is new to it is read from this time, in seconds; or else from its beginning."""
    edition: str
    """Each PUT makes a new one, so that sums which were read under an earlier PUT are refused."""
    topic_id: str | None = None
    """Kafka gives a new one to a topic that is deleted and made again."""

    @classmethod
    def new(cls, topic: str, start: object, reading: Mapping[str, Any]) -> "Subscription":
        if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", topic) or topic in (".", ".."):
            raise InvalidInput(f"{shown(topic)} is not a topic's name, which has letters, digits, '.', '_' and '-'")
        if start in (EARLIEST, LATEST):
            return cls(topic, reading, int(time.time()) if start == LATEST else None, uuid.uuid4().hex)
        try:
            since = named_time("start", start)
        except InvalidInput:
            raise InvalidInput(f"start must be earliest, latest or a time, not {shown(start)}") from None
        if since > time.time():
            raise InvalidInput(f"start {shown(start)} is in the future: for what comes from now on, use latest")
        return cls(topic, reading, max(since, 0), uuid.uuid4().hex)


class Place(NamedTuple):
    """How far one partition has been read."""

    offset: int
    """The offset of the next message."""
    skipped: int = 0
    time: int | None = None
    """The time that its updates have reached."""
    trouble: str | None = None
    """An error about messages that Kafka has lost. It stays until the next PUT, so that it is not missed."""
    is_halted: bool = False
    anchor: Anchor | None = None

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Place":
        return cls(**fields)._replace(anchor=Anchor(*fields["anchor"]) if "anchor" in fields else None)

    def to_json(self) -> dict[str, Any]:
        """Leave out an anchor that is None, so that a place which was stored with none still compares equal."""
        fields = self._asdict()
        anchor = fields.pop("anchor")
        return fields | {"anchor": list(anchor)} if anchor else fields


class Stored:
    """One source's metadata in a matrix. Any thread may read it, and only a batch's changes alter it."""

    def __init__(self, metadata: Metadata, name: str) -> None:
        self._metadata, self._name = metadata, name

    @property
    def subscription(self) -> Subscription | None:
        fields = self._metadata.values.get(TOPIC + self._name)
        return fields and Subscription(**fields)

    def place(self, partition: int) -> Place | None:
        fields = self._metadata.values.get(self._key(partition))
        return fields and Place.from_json(fields)

    def places(self) -> dict[int, Place]:
        """Return the place in each partition. Kafka numbers partitions from 0, and never removes one."""
        places: dict[int, Place] = {}
        while place := self.place(len(places)):
            places[len(places)] = place
        return places

    def subscribing(self, before: Subscription | None, after: Subscription | None) -> Change:
        return Change(TOPIC + self._name, before and before._asdict(), after and after._asdict())

    def moving(self, partition: int, before: Place | None, after: Place | None) -> Change:
        return Change(self._key(partition), before and before.to_json(), after and after.to_json())

    def _key(self, partition: int) -> str:
        return f"{OFFSET}{partition}/{self._name}"
