"""What the pool needs of a cluster, and the one adapter that gets it from Dask.

Work goes straight to a worker over `distributed`'s own connections, with its serialisation and TLS. Tasks would not
do: one that is pinned to a dead worker hangs, one that is not may silently run twice, none can be stopped, and the
scheduler would need Schatten installed. Nothing here keeps state in the scheduler, so its restart needs no repair.

Every failure to reach a worker or the scheduler is an `OSError`.
"""

import asyncio
import pickle
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from functools import lru_cache
from typing import Any, Protocol

from distributed.comm import connect
from distributed.security import Security

from schatten_sketches.arrays import Bytes
from schatten_sketches.errors import SchattenError
from schatten_workers.kafka.calls import Call
from schatten_workers.on_worker import plugin as host
from schatten_workers.on_worker.shard import Delivery, Failure, Holding

CONNECT_TIMEOUT = 3.0
RELOAD_TLS = 60.0  # seconds after which the certificate's files are read again, since they may have been renewed


class Link(Protocol):
    """A shard on one worker. After any failure it is worthless, and so is all that it holds."""

    pid: int
    room: int
    """The bytes of states that the worker can hold."""

    async def apply(self, deliveries: Sequence[Delivery]) -> list[Holding | Failure]:
        """Add each matrix's batches to its states, and return what those now take."""

    async def take(self, matrices: Sequence[int]) -> list[Bytes | Failure]:
        """Return their encoded states, which the shard then no longer has."""

    async def is_paused(self) -> bool:
        """Ping the worker, and say whether Dask has paused it for lack of memory."""

    def close(self) -> None: ...


class TopicLink(Protocol):
    """The way to one worker's Kafka clients. A call connects it, even after a failure or a `close`."""

    address: str

    async def call(self, properties: Mapping[str, str], call: Call) -> Any: ...

    def close(self) -> None: ...


class Cluster(Protocol):
    async def workers(self) -> tuple[set[str], set[str]]:
        """Return the addresses of the workers that are running, and of those that are paused."""

    async def open(self, address: str) -> Link: ...

    def topic_link(self, address: str) -> TopicLink: ...

    async def compute(
        self, address: str, function: Callable[[list[Bytes]], Any], states: list[Bytes], budget: int | None
    ) -> Any:
        """Run a pure function on a worker. With a budget of memory it gets a process, and can be stopped."""


@lru_cache(maxsize=1)
def _connection_arguments(security: Security, period: int) -> dict[str, Any]:
    """Return what `connect` needs. Making a TLS context is slow, so one serves all connections of a period."""
    return security.get_connection_args("client")


class _Connection:
    """Makes one call at a time. Whatever interrupts a call closes the connection, since a reply may yet come."""

    def __init__(self, address: str, security: Security) -> None:
        self._address, self._security = address, security
        self._comm: Any = None

    async def call(self, **message: Any) -> Any:
        try:
            if self._comm is None:
                arguments = _connection_arguments(self._security, int(time.monotonic() / RELOAD_TLS))
                self._comm = await connect(self._address, timeout=CONNECT_TIMEOUT, **arguments)
            await self._comm.write(message | {"reply": True}, on_error="raise")
            reply = await self._comm.read()
        except BaseException as error:
            self.close()
            if isinstance(error, Exception) and not isinstance(error, OSError):
                raise ConnectionError(repr(error)) from error
            raise
        if fault := reply.get("exception_text") or reply.get("refused"):
            raise ConnectionError(fault)
        return reply

    def close(self) -> None:
        if self._comm is not None:
            with suppress(OSError):
                self._comm.abort()
        self._comm = None


class DaskLink:
    def __init__(self, address: str, security: Security) -> None:
        self.epoch, self.pid, self.room = uuid.uuid4().hex, 0, 0
        self._work, self._pulse = _Connection(address, security), _Connection(address, security)

    async def open(self, replaces: str) -> None:
        reply = await self._work.call(op="run", function=pickle.dumps(host.install))
        if reply["result"] != host.PROTOCOL:
            raise ConnectionError("the worker runs another release of Schatten: install the same one on both")
        reply = await self._call("open", replaces=replaces)
        self.pid, self.room = reply["pid"], reply["room"]

    async def apply(self, deliveries: Sequence[Delivery]) -> list[Holding | Failure]:
        matrices, specs, payloads, limits = zip(*deliveries, strict=True)
        fields = [spec.to_dict() for spec in specs]
        reply = await self._call(
            "apply", matrices=matrices, specs=fields, limits=limits, payloads=host.bundled(payloads)
        )
        return host.with_failures(list(map(Holding._make, reply["holdings"])), reply["failures"])

    async def take(self, matrices: Sequence[int]) -> list[Bytes | Failure]:
        reply = await self._call("take", matrices=matrices)
        return host.with_failures(host.unbundled(reply), reply["failures"])

    async def is_paused(self) -> bool:
        return (await self._pulse.call(op=host.OPERATION, call="ping", epoch=self.epoch))["paused"]

    def close(self) -> None:
        self._work.close()
        self._pulse.close()

    async def _call(self, call: str, **arguments: Any) -> Any:
        return await self._work.call(op=host.OPERATION, call=call, epoch=self.epoch, **arguments)


class DaskTopicLink:
    def __init__(self, address: str, security: Security) -> None:
        self.address, self._connection = address, _Connection(address, security)

    async def call(self, properties: Mapping[str, str], call: Call) -> Any:
        asked = pickle.dumps((properties, call))
        return _result_in(await self._connection.call(op=host.OPERATION, call="topic", asked=asked))

    def close(self) -> None:
        self._connection.close()


def _result_in(reply: dict[str, Any]) -> Any:
    if isinstance(result := pickle.loads(*host.unbundled(reply)), SchattenError):
        raise result
    return result


class DaskCluster:
    def __init__(self, scheduler: str, security: Security) -> None:
        self._security, self._scheduler = security, _Connection(scheduler, security)
        self._epochs: dict[str, str] = {}

    async def workers(self) -> tuple[set[str], set[str]]:
        async with asyncio.timeout(2 * CONNECT_TIMEOUT):
            workers = (await self._scheduler.call(op="identity", n_workers=-1))["workers"]
        self._epochs = {address: epoch for address, epoch in self._epochs.items() if address in workers}
        running, paused = ({a for a in workers if workers[a]["status"] == status} for status in ("running", "paused"))
        return running, paused

    async def open(self, address: str) -> Link:
        link = DaskLink(address, self._security)
        try:
            await link.open(replaces=self._epochs.get(address, ""))
        except BaseException:
            link.close()
            raise
        self._epochs[address] = link.epoch
        return link

    async def compute(
        self, address: str, function: Callable[[list[Bytes]], Any], states: list[Bytes], budget: int | None
    ) -> Any:
        arguments = {"function": pickle.dumps(function), "states": host.bundled(states), "budget": budget}
        with closing(_Connection(address, self._security)) as connection:
            return _result_in(await connection.call(op=host.OPERATION, call="compute", **arguments))

    def topic_link(self, address: str) -> TopicLink:
        return DaskTopicLink(address, self._security)

    def close(self) -> None:
        self._scheduler.close()
