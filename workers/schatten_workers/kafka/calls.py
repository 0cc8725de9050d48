"""What a coordinator asks a worker about a topic, and what it gets back. A call that fails raises `Unavailable`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from schatten_sketches.errors import Unavailable
from schatten_sketches.spec import Spec
from schatten_sketches.timeline.windows import Windowing

REGISTRY = "schema.registry."  # begins the properties that are for the registry's client, and not for librdkafka


class Describe(NamedTuple):
    topic: str
    since: int | None
    """A new partition is to be read from this time, in seconds; or else from its beginning."""
    known: frozenset[int] = frozenset()
    """The partitions that have an offset to begin at."""


class Description(NamedTuple):
    topic_id: str | None
    """Brokers before Kafka 2.8 have none."""
    ends: dict[int, int | None]
    """Each partition's end, with the messages of open transactions; or None if it has no leader."""
    starts: dict[int, int]
    """Where to begin, in each new partition that has a leader."""


class Anchor(NamedTuple):
    """The offset after the last message that was read, and that message's leader epoch.

    With both, a broker can tell whether its log is still the one that was read (KIP-320). The stored offset may be
    further on, past markers and aborted messages, and those may be of a later epoch.
    """

    offset: int
    epoch: int


class Read(NamedTuple):
    """Read for a moment from these offsets, and add up what was read."""

    topic: str
    topic_id: str | None
    offsets: dict[int, int]
    anchors: dict[int, Anchor]
    spec: Spec
    windowing: Windowing | None
    limit: int
    """The most entries in one sum."""
    reading: Mapping[str, Any]
    source: str
    schema: Mapping[str, str]
    """The matrix's stored decisions on how its batches are read."""


@dataclass
class Progress:
    """What became of one partition in a `Read`."""

    offset: int
    anchor: Anchor | None
    skipped: int = 0
    time: int | None = None
    """The time that the partition's updates have reached."""
    stop: str | None = None
    """Why the partition cannot be read further for now."""
    loss: str | None = None
    """A description of the messages that Kafka has lost, if any."""
    is_halted: bool = False
    """Whether the stored offset is no longer valid, so that reading cannot continue."""


class Sums(NamedTuple):
    payload: bytes
    """The encoded sums, by window, of all the messages between the call's offsets and those of `progress`."""
    updates: int
    records: int
    """Those that were read and not skipped, whether or not they gave an update."""
    progress: dict[int, Progress]
    """Has only the partitions that gave a message or an event."""
    schema: dict[str, str]
    """The decisions that are new."""
    note: str


Call = Describe | Read


def require_same_topic(topic: str, expected: str | None, found: str | None) -> None:
    if expected and found and expected != found:
        raise Unavailable(
            f"the topic {topic} was deleted and made again, so the stored offsets mean nothing in it: "
            "to read the new one, delete the source and add it again"
        )
