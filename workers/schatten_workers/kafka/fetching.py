"""Takes messages from a consumer, as plain columns."""

import time
from dataclasses import dataclass, field
from itertools import filterfalse
from operator import itemgetter

from confluent_kafka import Consumer, KafkaError, Message

from schatten_workers.kafka.clients import OF_THE_GROUP

MESSAGES_PER_CONSUME = 500  # many more live objects would trigger garbage collection, doubling their cost
MAX_MESSAGES, MAX_BYTES = 50_000, 1 << 24  # that are decoded together
WAIT = 0.1  # seconds
IN_SECONDS = range(10**9, 10**10)  # as milliseconds these are in early 1970, and as seconds from 2001 to 2286


@dataclass
class Fetched:
    values: list[bytes | None] = field(default_factory=list)
    partitions: list[int] = field(default_factory=list)
    offsets: list[int] = field(default_factory=list)
    epochs: list[int | None] = field(default_factory=list)
    stamps: list[int] = field(default_factory=list)
    """In milliseconds, and 0 or less for a message that has none."""

    def __len__(self) -> int:
        return len(self.values)

    def add(self, messages: list[Message]) -> None:
        self.values += map(Message.value, messages)
        self.partitions += map(Message.partition, messages)
        self.offsets += map(Message.offset, messages)
        self.epochs += map(Message.leader_epoch, messages)
        self.stamps += map(itemgetter(1), map(Message.timestamp, messages))

    def after(self, count: int, without: set[int]) -> "Fetched":
        """Return the messages after the first `count`, except for those of the partitions in `without`."""
        kept = [i for i in range(count, len(self)) if self.partitions[i] not in without]
        return Fetched(*([column[i] for i in kept] for column in vars(self).values()))

    def stamp(self, i: int) -> int:
        """Return the time of a message, in seconds."""
        stamp = self.stamps[i]
        return stamp if stamp in IN_SECONDS else stamp // 1000 if stamp > 0 else int(time.time())


def fetch(consumer: Consumer) -> tuple[Fetched, list[Message], bool]:
    """Return the messages that come within a moment, the events among them, and whether more are waiting."""
    fetched, events, size, deadline = Fetched(), list[Message](), 0, time.monotonic() + WAIT
    while len(fetched) < MAX_MESSAGES and size < MAX_BYTES:
        messages = consumer.consume(MESSAGES_PER_CONSUME, max(deadline - time.monotonic(), 0))
        is_all, has_failed = len(messages) < MESSAGES_PER_CONSUME, False
        if any(map(Message.error, messages)):
            messages, has_failed = _up_to_failures(messages)
            events += filter(Message.error, messages)
            messages = list(filterfalse(Message.error, messages))
        fetched.add(messages)
        size += sum(map(len, messages))
        if is_all or has_failed:
            return fetched, events, not is_all
    return fetched, events, True


def _up_to_failures(messages: list[Message]) -> tuple[list[Message], bool]:
    """Return each partition's messages and events up to its first failure, and whether any has one.

    After a corrupt batch, librdkafka goes on with the next. The event of a partition's end is dropped with the messages
    before it, since it would move the offset past them. An error of the group is no failure, though it claims to be of
    partition 0.
    """
    kept, failed = [], set()
    for message in messages:
        error = message.error()
        if message.partition() not in failed and not (error and error.code() in OF_THE_GROUP):
            kept.append(message)
            if error and error.code() != KafkaError._PARTITION_EOF:
                failed.add(message.partition())
    return kept, bool(failed)
