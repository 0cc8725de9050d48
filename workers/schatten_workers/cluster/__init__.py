"""What the pool needs of a cluster, and the adapter that gets it from Dask.

Nothing here keeps state in the scheduler, so it needs no Schatten installed, and its restart needs no repair.
Every failure to reach a worker or the scheduler is an `OSError`.
"""

import asyncio
import pickle
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

from distributed.security import Security

from schatten_sketches.arrays import Bytes
from schatten_sketches.errors import SchattenError
from schatten_workers.dask_rpc import CONNECT_TIMEOUT, Connection, Message
from schatten_workers.kafka.calls import Call
from schatten_workers.on_worker import plugin
from schatten_workers.on_worker.shard import Delivery, Failure, Holding

LINGER = 1.0  # seconds for which a connection for computing stays open after its last call


class Link(Protocol):
    """A shard on one worker. After any failure, it must not be used again: what it held is lost."""

    pid: int
    room: int
    """The bytes of states that the worker can hold."""

    async def apply(self, deliveries: Sequence[Delivery]) -> list[Holding | Failure]:
        """Add each matrix's batches to its states, and return the size of those states, or a failure."""

    async def take(self, matrices: Sequence[int]) -> list[Bytes | Failure]:
        """Remove these matrices' states from the shard, and return them encoded."""

    async def is_paused(self) -> bool:
        """Ping the worker, and say whether Dask has paused it for lack of memory."""

    def close(self) -> None: ...


class TopicLink(Protocol):
    """A link to one worker's Kafka clients. A call connects it, even after a failure or a `close`."""

    address: str

    async def call(self, properties: Mapping[str, str], call: Call) -> Any: ...

    def close(self) -> None: ...


class Cluster(Protocol):
    async def workers(self) -> tuple[set[str], set[str]]:
        """Return the addresses of the workers that are running, and of those that are paused."""

    async def open(self, address: str) -> Link: ...

    def topic_link(self, address: str) -> TopicLink: ...

    async def compute(
        self, address: str, function: Callable[[Sequence[Bytes]], Any], states: list[Bytes], memory_budget: int | None
    ) -> Any:
        """Run a pure function on a worker: in a thread, or with a budget of memory in a process that can be killed."""


async def _request(connection: Connection, name: str, *arguments: Any, buffers: Sequence[Bytes] = ()) -> Message:
    """Call a method of the plugin's `Requests`."""
    content, reply_buffers = await connection.request((name, *arguments), buffers)
    if isinstance(content, SchattenError):
        raise content
    return content, reply_buffers


class DaskLink:
    """A `Link` over Dask. Pings have their own connection, so that they are answered during long work."""

    def __init__(self, address: str, security: Security) -> None:
        self.pid = self.room = 0
        self._work, self._pings = Connection(address, security), Connection(address, security)

    async def open(self) -> None:
        if await self._work.run(plugin.install) != plugin.PROTOCOL:
            raise ConnectionError("the worker runs another release of Schatten: install the same one on both")
        (self.pid, self.room), _ = await _request(self._work, "open")

    async def apply(self, deliveries: Sequence[Delivery]) -> list[Holding | Failure]:
        matrices = [(one.matrix, one.spec, one.limit) for one in deliveries]
        holdings, _ = await _request(self._work, "apply", matrices, buffers=[one.payload for one in deliveries])
        return holdings

    async def take(self, matrices: Sequence[int]) -> list[Bytes | Failure]:
        failures, sums = await _request(self._work, "take", matrices)
        return [failure or data for failure, data in zip(failures, sums, strict=True)]

    async def is_paused(self) -> bool:
        paused, _ = await _request(self._pings, "ping")
        return paused

    def close(self) -> None:
        self._work.close()
        self._pings.close()


class DaskTopicLink:
    def __init__(self, address: str, security: Security) -> None:
        self.address, self._connection = address, Connection(address, security)

    async def call(self, properties: Mapping[str, str], call: Call) -> Any:
        _, (reply,) = await _request(self._connection, "topic", properties, call)
        return pickle.loads(reply)

    def close(self) -> None:
        self._connection.close()


class DaskCluster:
    def __init__(self, scheduler: str, security: Security) -> None:
        self._security, self._scheduler = security, Connection(scheduler, security)
        self._idle: dict[str, tuple[Connection, asyncio.TimerHandle]] = {}

    async def workers(self) -> tuple[set[str], set[str]]:
        async with asyncio.timeout(2 * CONNECT_TIMEOUT):
            statuses = await self._scheduler.worker_statuses()
        running = {address for address, status in statuses.items() if status == "running"}
        return running, {address for address, status in statuses.items() if status == "paused"}

    async def open(self, address: str) -> Link:
        link = DaskLink(address, self._security)
        try:
            await link.open()
        except BaseException:
            link.close()
            raise
        return link

    async def compute(
        self, address: str, function: Callable[[Sequence[Bytes]], Any], states: list[Bytes], memory_budget: int | None
    ) -> Any:
        """A connection is kept for a moment, since a list of windows makes many calls, and a handshake takes long."""
        connection, closer = self._idle.pop(address, None) or (Connection(address, self._security), None)
        if closer:
            closer.cancel()
        try:
            result, _ = await _request(connection, "compute", function, memory_budget, buffers=states)
        finally:
            self._close_idle(address)
            closer = asyncio.get_running_loop().call_later(LINGER, self._close_idle, address)
            self._idle[address] = connection, closer
        return result

    def _close_idle(self, address: str) -> None:
        if address in self._idle:
            connection, closer = self._idle.pop(address)
            closer.cancel()
            connection.close()

    def topic_link(self, address: str) -> TopicLink:
        return DaskTopicLink(address, self._security)

    def close(self) -> None:
        self._scheduler.close()
        for address in list(self._idle):
            self._close_idle(address)
