"""What the pool needs of a cluster, and the one adapter that gets it from Dask.

Batches go straight to a worker over `distributed`'s own connections, with its serialisation and TLS. Tasks would not
do: one that is pinned to a dead worker hangs, and one that is not may silently run twice. Only pure functions run as
tasks. Nothing here keeps state in the scheduler, so its restart needs no repair.
"""

import asyncio
import pickle
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Protocol

import numpy as np
from distributed import Client
from distributed.comm import connect
from distributed.security import Security

from sketches.arrays import Bytes
from workers import shard

CONNECT_TIMEOUT = 3.0


class Link(Protocol):
    """A shard on one worker. After any failure it is worthless, and so is all that it holds."""

    pid: int
    room: int
    """The bytes of states that the worker can hold."""

    async def apply(self, deliveries: Sequence[shard.Delivery]) -> list[int]:
        """Returns the bytes that each matrix's state now takes."""

    async def take(self, matrices: Sequence[int]) -> list[Bytes]:
        """Their encoded states, which the shard then no longer has."""

    async def ping(self) -> None: ...
    def close(self) -> None: ...


class Cluster(Protocol):
    async def addresses(self) -> list[str]: ...
    async def open(self, address: str) -> Link: ...

    async def compute(self, address: str, function: Callable[[Bytes], Any], data: bytes) -> Any:
        """Runs a pure function on a worker, beside its shard."""


class _Connection:
    """One call at a time. Whatever interrupts a call closes the connection, since a reply may still be on its way."""

    def __init__(self, address: str, security: Security) -> None:
        self._address, self._arguments = address, security.get_connection_args("client")
        self._comm: Any = None

    async def call(self, **message: Any) -> Any:
        try:
            self._comm = self._comm or await connect(self._address, timeout=CONNECT_TIMEOUT, **self._arguments)
            await self._comm.write(message | {"reply": True}, on_error="raise")
            reply = await self._comm.read()
        except BaseException:
            self.close()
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
        reply = await self._work.call(op="run", function=pickle.dumps(shard.install))
        if reply["result"] != shard.PROTOCOL:
            raise ConnectionError("the worker runs another release of Schatten: install the same one on both")
        reply = await self._call("open", replaces=replaces)
        self.pid, self.room = reply["pid"], reply["room"]

    async def apply(self, deliveries: Sequence[shard.Delivery]) -> list[int]:
        matrices, specs, payloads = zip(*deliveries, strict=True)
        fields = [spec.to_dict() for spec in specs]
        return (await self._call("apply", matrices=matrices, specs=fields, payloads=shard.bundled(payloads)))["bytes"]

    async def take(self, matrices: Sequence[int]) -> list[Bytes]:
        return shard.unbundled(await self._call("take", matrices=matrices))

    async def ping(self) -> None:
        await self._pulse.call(op=shard.OPERATION, call="ping", epoch=self.epoch)

    def close(self) -> None:
        self._work.close()
        self._pulse.close()

    async def _call(self, call: str, **arguments: Any) -> Any:
        return await self._work.call(op=shard.OPERATION, call=call, epoch=self.epoch, **arguments)


class DaskCluster:
    def __init__(self, scheduler: str, security: Security) -> None:
        self._security, self._scheduler = security, _Connection(scheduler, security)
        self._epochs: dict[str, str] = {}
        self._address, self._connecting = scheduler, asyncio.Lock()
        self._client: Any = None

    async def addresses(self) -> list[str]:
        async with asyncio.timeout(2 * CONNECT_TIMEOUT):
            workers = (await self._scheduler.call(op="identity", n_workers=-1))["workers"]
        self._epochs = {address: epoch for address, epoch in self._epochs.items() if address in workers}
        return [address for address, worker in workers.items() if worker["status"] in ("running", "paused")]

    async def open(self, address: str) -> Link:
        link = DaskLink(address, self._security)
        try:
            await link.open(replaces=self._epochs.get(address, ""))
        except BaseException:
            link.close()
            raise
        self._epochs[address] = link.epoch
        return link

    async def compute(self, address: str, function: Callable[[Bytes], Any], data: bytes) -> Any:
        client = await self._connected()
        (placed,) = await client.scatter([np.frombuffer(data, "u1")], workers=[address], direct=True, hash=False)
        return await client.submit(function, placed, pure=False, workers=[address], allow_other_workers=True)

    async def _connected(self) -> Any:
        async with self._connecting:
            if self._client is None or self._client.status != "running":
                await self._disconnect()
                options = {"name": "schatten-fits", "set_as_default": False, "timeout": CONNECT_TIMEOUT}
                self._client = await Client(self._address, security=self._security, asynchronous=True, **options)
            return self._client

    async def _disconnect(self) -> None:
        client, self._client = self._client, None
        if client is not None:
            with suppress(OSError, TimeoutError):
                await client.close(timeout=CONNECT_TIMEOUT)

    async def aclose(self) -> None:
        self._scheduler.close()
        await self._disconnect()
