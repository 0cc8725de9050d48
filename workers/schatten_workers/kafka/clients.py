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
from schatten_workers.kafka.calls import REGISTRY, Describe, Description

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
    "check.crcs": True,
    "enable.partition.eof": True,  # its event gives the offset past a transaction marker or aborted messages
    "allow.auto.create.topics": False,
}
_SECRET = re.compile("password|secret|passphrase|key.pem|jaas|oauthbearer.config|token")
_NO_ID = "A" * 22
OF_THE_GROUP = (KafkaError.GROUP_AUTHORIZATION_FAILED,)
"""Errors that do no harm, since no group is joined. librdkafka still looks for the group's coordinator."""


class Clients:
    def __init__(self, properties: Mapping[str, str]) -> None:
        self.properties, self._last_error = properties, ""
        self._own = {name: value for name, value in properties.items() if not name.startswith(REGISTRY)}
        self._consumers: list[Consumer] = []

    @cached_property
    def consumer(self) -> Consumer:
        return self._new_consumer("read_committed")

    @cached_property
    def _observer(self) -> Consumer:
        """Return a consumer that reads nothing. It sees a partition's true end, past any open transaction."""
        return self._new_consumer("read_uncommitted")

    def _new_consumer(self, isolation: str) -> Consumer:
        properties = {**_DEFAULTS, **_CONSUMER_DEFAULTS, **self._own, **_FIXED, "isolation.level": isolation}
        with self.failures_reported():
            self._consumers.append(Consumer(properties, error_cb=self._on_error))
        return self._consumers[-1]

    @cached_property
    def _admin(self) -> AdminClient:
        return AdminClient({**_DEFAULTS, **self._own})

    def _on_error(self, error: KafkaError) -> None:
        """Remember the last error.

        A request that gets no answer only times out. The cause, such as a failed login, is reported here.
        """
        if error.code() not in (KafkaError._ALL_BROKERS_DOWN, *OF_THE_GROUP):
            self._last_error = re.sub(r" \(after \d+ms in state.*", "", error.str())

    def without_secrets(self, text: str) -> str:
        text = re.sub(
            r"(?s)(Invalid value|Unsupported value|Unsupported SASL mechanism:) (?!for ).*?( for |$)", r"\1 …\2", text
        )
        for name, value in self.properties.items():
            if value and _SECRET.search(name):
                text = text.replace(value, "…")
        return printable(text)

    @contextmanager
    def failures_reported(self) -> Iterator[None]:
        try:
            yield
            self._last_error = ""
        except (KafkaException, ValueError, TypeError) as error:
            cause = error.args[0].str() if isinstance(error.args[0], KafkaError) else str(error)
            raise Unavailable(self.without_secrets(f"Kafka cannot be read: {self._last_error or cause}")) from None

    def describe(self, call: Describe) -> Description:
        """Return a topic's id and offsets."""
        with self.failures_reported():
            try:
                cluster = self._observer.list_topics(call.topic, timeout=TIMEOUT)
            except KafkaException:
                self._observer.poll(0)
                raise
            self._observer.poll(0)
            self._last_error = ""
            error = cluster.topics[call.topic].error
            if error:
                is_missing = error.code() == KafkaError.UNKNOWN_TOPIC_OR_PART
                raise Unavailable(
                    f"the topic {call.topic} {'does not exist' if is_missing else f'cannot be read: {error.str()}'}"
                )
            partitions = dict(sorted(cluster.topics[call.topic].partitions.items()))
            led = [number for number, partition in partitions.items() if partition.leader in cluster.brokers]
            ends = self.offsets(call.topic, led, OFFSET_END)
            since = OFFSET_BEGINNING if call.since is None else 1000 * call.since
            starts = self.offsets(call.topic, (number for number in led if number not in call.known), since)
            topic_id = self.topic_id(call.topic) if cluster.controller_id in cluster.brokers else None
        starts = {number: ends[number] if start < 0 else start for number, start in starts.items()}
        return Description(topic_id, {number: ends.get(number) for number in partitions}, starts)

    def offsets(self, topic: str, partitions: Iterable[int], at: int) -> dict[int, int]:
        """Return each partition's offset at the beginning, at the end, or at a time in milliseconds.

        An offset is negative if the partition has no message that late.
        """
        asked = [TopicPartition(topic, partition, at) for partition in partitions]
        found = self._observer.offsets_for_times(asked, timeout=TIMEOUT) if asked else []
        failed = next((one.error for one in found if one.error), None)
        if failed:
            raise KafkaException(failed)
        return {one.partition: one.offset for one in found}

    def topic_id(self, topic: str) -> str | None:
        described = self._admin.describe_topics(TopicCollection([topic]), request_timeout=TIMEOUT)[topic].result()
        self._admin.poll(0)
        return None if str(described.topic_id) == _NO_ID else str(described.topic_id)

    def close(self) -> None:
        for consumer in self._consumers:
            consumer.close()
