"""Reads some partitions of a topic for a moment, and adds up their messages."""

import time
from dataclasses import replace

from confluent_kafka import (
    OFFSET_BEGINNING,
    KafkaError,
    KafkaException,
    Message,
    TopicPartition,
)

from schatten_readers.messages import Decoded, MessageReader
from schatten_readers.options import Options
from schatten_readers.schema import Schema
from schatten_sketches.errors import InvalidInput
from schatten_workers.kafka.calls import Anchor, Progress, Read, Sums, require_same_topic
from schatten_workers.kafka.clients import Clients
from schatten_workers.kafka.fetching import IN_SECONDS, WAIT, Fetched, fetch
from schatten_workers.kafka.frames import Frames
from schatten_workers.kafka.window_sums import WindowSums

SHORTEST = 0.25  # seconds. A call that has made progress and caught up returns after this long
LONGEST = 1.0  # seconds. A call starts no further fetch after this long
MAX_BYTES = 1 << 25  # of the sums of one call
LARGEST_MESSAGE = 1 << 28  # bytes, once it is unpacked


class Reader:
    """Reads a topic. The consumer prefetches between calls, which helps if a call starts where the last one ended."""

    def __init__(self, clients: Clients) -> None:
        self._clients, self._consumer, self._frames = clients, clients.consumer, Frames(clients.properties)
        self._assigned: dict[tuple[str, int], int | None] = {}
        """The offset that the consumer will give next in each partition, or None if it has run ahead of the sums."""

    def read(self, call: Read) -> Sums:
        began, work = time.monotonic(), _Round(call, self._clients)
        with self._clients.failures_reported():
            self._assign(call)
            self._assigned = dict.fromkeys(self._assigned)
            while (spent := time.monotonic() - began) < LONGEST and work.window_sums.nbytes < MAX_BYTES:
                messages, events, is_behind = fetch(self._consumer)
                messages.values = self._frames.removed(messages.values)
                work.process(messages, events, began + 2 * LONGEST)
                if work.progress and not is_behind and spent + WAIT >= SHORTEST:
                    break
            # Check after reading. Otherwise the topic could be recreated between the check and the read.
            if work.progress and call.topic_id:
                require_same_topic(call.topic, call.topic_id, self._clients.topic_id(call.topic))
        reached = call.offsets | {partition: progress.offset for partition, progress in work.progress.items()}
        self._assigned = {(call.topic, p): None if p in work.interrupted else offset for p, offset in reached.items()}
        return work.sums()

    def _assign(self, call: Read) -> None:
        wanted = {(call.topic, partition): offset for partition, offset in call.offsets.items()}
        wrong = [key for key, offset in self._assigned.items() if offset is None or wanted.get(key) != offset]
        if wrong:
            self._consumer.incremental_unassign([TopicPartition(*key) for key in wrong])
            self._assigned = {key: offset for key, offset in self._assigned.items() if key not in wrong}
        missing = [
            _start_in(call, partition) for topic, partition in wanted if (topic, partition) not in self._assigned
        ]
        if missing:
            self._consumer.incremental_assign(missing)
        self._assigned = dict(wanted)


def _start_in(call: Read, partition: int) -> TopicPartition:
    anchor = call.anchors.get(partition)
    if anchor:
        return TopicPartition(call.topic, partition, anchor.offset, leader_epoch=anchor.epoch)
    return TopicPartition(call.topic, partition, call.offsets[partition])


class _Round:
    """The work of one call."""

    def __init__(self, call: Read, clients: Clients) -> None:
        self._call, self._clients = call, clients
        options = Options(call.spec, **call.reading, limit=LARGEST_MESSAGE)
        options = options.with_windows(time.time()) if call.windowing else options
        self._schema = Schema(call.schema.get, call.source)
        self._messages = MessageReader(replace(options, stream=self._schema), call.windowing)
        self.window_sums = WindowSums(call.spec, call.limit)
        self.progress: dict[int, Progress] = {}
        self._records, self._note = 0, ""
        self.interrupted: set[int] = set()
        """The partitions for which the consumer has delivered more messages than were processed."""

    def sums(self) -> Sums:
        return Sums(
            self.window_sums.encoded(),
            self.window_sums.count,
            self._records,
            self.progress,
            self._schema.added,
            ". ".join(filter(None, (self._messages.note, self._note))),
        )

    def process(self, messages: Fetched, events: list[Message], deadline: float) -> None:
        """Add up the messages, and then handle the events, such as the end of a partition, which must follow them."""
        messages = messages.after(0, self.interrupted) if self.interrupted else messages
        if self._call.windowing and messages and messages.stamps[0] in IN_SECONDS:
            self._note = "the messages' timestamps are read as seconds: as Kafka's milliseconds they are in 1970"
        while messages:
            messages = messages.after(self._decode(messages, deadline), self.interrupted)
        for event in events:
            if event.partition() not in self.interrupted:
                self._handle_event(event)

    def _decode(self, messages: Fetched, deadline: float) -> int:
        """Add up messages as far as a bad one or the deadline, and return their count."""
        done = 0
        try:
            for decoded in self._messages.read(messages.values, messages.stamp):
                self.window_sums.add(decoded.parts)
                start = done
                done += decoded.messages
                self._advance(messages, slice(start, done), decoded)
                if time.monotonic() > deadline:
                    self.interrupted.update(messages.partitions[done:])
                    break
        except InvalidInput as error:
            self._stop(messages.partitions[done], f"offset {messages.offsets[done]}: {error}")
        return done

    def _advance(self, messages: Fetched, span: slice, decoded: Decoded) -> None:
        for partition, last in dict(zip(messages.partitions[span], range(span.start, span.stop), strict=True)).items():
            progress, offset, epoch = self._progress_of(partition), messages.offsets[last] + 1, messages.epochs[last]
            progress.offset, progress.time = offset, progress.time if decoded.time is None else decoded.time
            progress.anchor = None if epoch is None or epoch < 0 else Anchor(offset, epoch)
        self._records += max(decoded.messages - decoded.skipped, sum(len(part) for _, part in decoded.parts))
        self._progress_of(messages.partitions[span.start]).skipped += decoded.skipped

    def _handle_event(self, event: Message) -> None:
        error, partition = event.error(), event.partition()
        if partition not in self._call.offsets:
            raise KafkaException(error)
        if error.code() == KafkaError._PARTITION_EOF:
            progress = self._progress_of(partition)
            progress.offset = max(progress.offset, event.offset())
        elif error.code() == KafkaError._AUTO_OFFSET_RESET:
            self._find_what_was_lost(partition)
        else:
            self._stop(partition, f"offset {self._progress_of(partition).offset}: {error.str()}")

    def _find_what_was_lost(self, partition: int) -> None:
        """Record what was lost, when a partition lacks the requested offset, or has other messages before it."""
        progress = self._progress_of(partition)
        first = self._clients.offsets(self._call.topic, [partition], OFFSET_BEGINNING)[partition]
        self.interrupted.add(partition)
        if progress.offset < first:
            lost = f"Kafka dropped offsets {progress.offset} to {first - 1} before they were read; reading went on"
            progress.loss = f"partition {partition}: {lost}, and a PUT of the source clears this"
            progress.offset, progress.anchor = first, None
        elif progress.anchor and progress.anchor.offset < first:  # only markers and aborted messages were dropped
            progress.anchor = None
        else:
            lost = f"Kafka no longer has all that was read before offset {progress.offset}"
            progress.loss = f"partition {partition}: {lost}; delete the source and add it again, with a start"
            progress.is_halted = True

    def _stop(self, partition: int, cause: str) -> None:
        self._progress_of(partition).stop = self._clients.without_secrets(f"partition {partition}, {cause}")
        self.interrupted.add(partition)

    def _progress_of(self, partition: int) -> Progress:
        return self.progress.setdefault(
            partition, Progress(self._call.offsets[partition], self._call.anchors.get(partition))
        )
