"""librdkafka's clients, set up so that they never move an offset by themselves, and never show a secret."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property

from confluent_kafka import (
    OFFSET_BEGINNING,
    OFFSET_END,
    Consumer,
    KafkaError,
    KafkaException,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient

from schatten_sketches.errors import Unavailable, printable
from schatten_workers.kafka.calls import Describe, Description

TIMEOUT = 4.0  # seconds for one request
_DEFAULTS = {"client.id": "schatten", "log_level": 0, "reconnect.backoff.max.ms": 2000}
_CONSUMER_DEFAULTS = {
    "group.id": "schatten",  # librdkafka wants one, though no group is joined and no offset is committed there
    "fetch.wait.max.ms": 100,
    "fetch.queue.backoff.ms": 10,  # by default it rests for a second whenever its queue has been full
    "queued.max.messages.kbytes": 1 << 15,
}
_FIXED = {
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "auto.offset.reset": "error",
    "isolation.level": "read_committed",
    "enable.partition.eof": True,  # its event gives the offset past a transaction marker or aborted messages
    "allow.auto.create.topics": False,
}
_SECRET = re.compile("password|secret|passphrase|key.pem|jaas|oauthbearer.config|token")
_NO_ID = "A" * 22


class Clients:
    def __init__(self, properties: Mapping[str, str]) -> None:
        self.properties = properties
        self._last_error = ""
        with self.failures_reported():
            self.consumer = Consumer(
                {**_DEFAULTS, **_CONSUMER_DEFAULTS, **properties, **_FIXED}, error_cb=self._on_error
            )

    @cached_property
    def _admin(self) -> AdminClient:
        return AdminClient({**_DEFAULTS, **self.properties})

    def _on_error(self, error: KafkaError) -> None:
        """Remember the last error.

        A request that gets no answer only times out. The cause, such as a failed login, is reported here.
        """
        if error.code() != KafkaError._ALL_BROKERS_DOWN:
            self._last_error = re.sub(r" \(after \d+ms in state.*", "", error.str())

    def without_secrets(self, text: str) -> str:
        text = re.sub(
            r"(?s)(Invalid value|Unsupported value|Unsupported SASL mechanism:) .*?( for |$)", r"\1 …\2", text
        )
        for name, value in self.properties.items():
            if value and _SECRET.search(name):
                text = text.replace(value, "…")
        return printable(text)

    @contextmanager
    def failures_reported(self) -> Iterator[None]:
        try:
            yield
        except (KafkaException, ValueError, TypeError) as error:
            cause = error.args[0].str() if isinstance(error.args[0], KafkaError) else str(error)
            raise Unavailable(self.without_secrets(f"Kafka cannot be read: {self._last_error or cause}")) from None

    def describe(self, call: Describe) -> Description:
        """Return a topic's id and offsets. It polls the consumer, so do not call it on one that is reading messages."""
        with self.failures_reported():
            try:
                cluster = self.consumer.list_topics(call.topic, timeout=TIMEOUT)
            except KafkaException:
                self.consumer.poll(0)
                raise
            self.consumer.poll(0)
            self._last_error = ""
            error = cluster.topics[call.topic].error
            if error:
                is_missing = error.code() == KafkaError.UNKNOWN_TOPIC_OR_PART
                raise Unavailable(
                    f"the topic {call.topic} {'does not exist' if is_missing else f'cannot be read: {error.str()}'}"
                )
            partitions = sorted(cluster.topics[call.topic].partitions)
            ends = self.offsets(call.topic, partitions, OFFSET_END)
            since = OFFSET_BEGINNING if call.since is None else 1000 * call.since
            starts = self.offsets(call.topic, partitions[call.known :], since)
            topic_id = self.topic_id(call.topic) if cluster.controller_id in cluster.brokers else None
        return Description(topic_id, ends, {p: ends[p] if start < 0 else start for p, start in starts.items()})

    def offsets(self, topic: str, partitions: Iterable[int], at: int) -> dict[int, int]:
        """Return each partition's offset at the beginning, at the end, or at a time in milliseconds.

        An offset is negative if the partition has no message that late.
        """
        asked = [TopicPartition(topic, partition, at) for partition in partitions]
        found = self.consumer.offsets_for_times(asked, timeout=TIMEOUT) if asked else []
        failed = next((one.error for one in found if one.error), None)
        if failed:
            raise KafkaException(failed)
        return {one.partition: one.offset for one in found}

    def topic_id(self, topic: str) -> str | None:
        described = self._admin.describe_topics(TopicCollection([topic]), request_timeout=TIMEOUT)[topic].result()
        self._admin.poll(0)
        return None if str(described.topic_id) == _NO_ID else str(described.topic_id)

    def close(self) -> None:
        self.consumer.close()
