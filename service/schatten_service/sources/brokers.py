"""The coordinator's access to Kafka. Every call goes through a worker: the coordinator itself never connects."""

import asyncio
import re
from typing import Any

from schatten_service.settings import Settings
from schatten_sketches.errors import InvalidInput, Unavailable
from schatten_workers.cluster import Cluster, TopicLink
from schatten_workers.dispatch.connection import CALL_TIMEOUT
from schatten_workers.dispatch.pool import Pool
from schatten_workers.kafka.calls import REGISTRY, Call


class Brokers:
    def __init__(self, cluster: Cluster, pool: Pool, settings: Settings) -> None:
        self._cluster, self._pool, self._settings = cluster, pool, settings

    def workers(self) -> list[str]:
        return sorted(self._pool.connections)

    def worker(self, number: int) -> str:
        """Return the address of the worker for this number, round-robin."""
        workers = self.workers()
        if not workers:
            raise Unavailable(self._pool.no_workers_reason)
        return workers[number % len(workers)]

    def link(self, address: str) -> TopicLink:
        return self._cluster.topic_link(address)

    async def call(self, link: TopicLink, call: Call) -> Any:
        try:
            async with asyncio.timeout(CALL_TIMEOUT):
                return await self._pool.unless_lost(link.address, link.call(self.properties(), call))
        except OSError:
            raise Unavailable(f"the worker {link.address} does not answer") from None

    def properties(self) -> dict[str, str]:
        """Return librdkafka's properties. Their file is read each time, so that a password can be changed."""
        settings, properties = self._settings, {}
        if not settings.kafka:
            raise InvalidInput("the service knows no brokers: start it with SCHATTEN_KAFKA=host:port")
        try:
            text = settings.kafka_config.read_text("utf-8-sig") if settings.kafka_config else ""
        except (OSError, UnicodeError) as error:
            cause = error.strerror if isinstance(error, OSError) else "it is not UTF-8"
            raise InvalidInput(f"SCHATTEN_KAFKA_CONFIG cannot be read: {cause}") from None
        for number, line in enumerate(map(str.strip, text.splitlines()), 1):
            if line and not line.startswith(("#", "!")):
                name, equals, value = map(str.strip, line.partition("="))
                if not (equals and re.fullmatch(r"[\w.]+", name)):  # the line itself may be a secret
                    raise InvalidInput(f"line {number} of SCHATTEN_KAFKA_CONFIG is not name=value")
                properties[name] = value
        if settings.schema_registry:
            properties[f"{REGISTRY}url"] = settings.schema_registry.get_secret_value()
        return properties | {"bootstrap.servers": settings.kafka}
