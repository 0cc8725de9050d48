"""What runs on a worker: the sums of the batches that it has been sent since it was last drained."""

import asyncio
import os
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
import psutil
from distributed.protocol import to_serialize

from sketches import codec
from sketches.arrays import Bytes
from sketches.spec import Spec
from sketches.state import State, compile_kernels
from sketches.timeline.windows import NO_WINDOW, Parts, Slot
from workers.idle import shrink_when_idle

OPERATION = "schatten"
PROTOCOL = 5  # of the calls below: a coordinator and its workers must agree on it
LEASE = 60.0  # seconds without a call, after which a shard's coordinator is taken to be gone
DEFAULT_ROOM = 512 << 20  # bytes of states, on a worker with no memory limit
MOST_REMEMBERED = 1024  # matrices whose sums are known to be sketches
SAFE_SHARE = 0.7  # of a worker's memory limit. Dask pauses it at 0.8, and kills it at 0.95


class Delivery(NamedTuple):
    """Encoded batches for one matrix."""

    matrix: int
    spec: Spec
    payload: Bytes


def bundled(payloads: Sequence[Bytes]) -> dict[str, Any]:
    """As one buffer, since Dask spends more on a buffer of its own than a small payload is worth."""
    data = payloads[0] if len(payloads) == 1 else b"".join(payloads)
    return {"data": to_serialize(np.frombuffer(data, "u1")), "lengths": list(map(len, payloads))}


def unbundled(bundle: dict[str, Any]) -> list[Bytes]:
    return [bundle["data"].data[start:end] for start, end in pairwise(accumulate(bundle["lengths"], initial=0))]


class Shard:
    """Holds a matrix's states only between a batch and the next drain, so idle matrices take no room."""

    def __init__(self) -> None:
        self._states: dict[int, Parts] = {}
        self._outgrown: dict[int, frozenset[Slot]] = {}  # as of each matrix's last drain, if it had any

    def apply(self, deliveries: Sequence[Delivery]) -> list[int]:
        """Returns the bytes that each matrix's state now takes."""
        for matrix, spec, payload in deliveries:
            if matrix not in self._states:
                self._states[matrix] = Parts(spec, outgrown=self._outgrown.pop(matrix, frozenset()))
            self._states[matrix].absorb(codec.decode(payload, spec))
        return [self._states[delivery.matrix].nbytes for delivery in deliveries]

    def take(self, matrices: Sequence[int]) -> list[Bytes]:
        """Several windows come with their sum, which spares the coordinator that work."""
        taken = [self._states.pop(matrix) for matrix in matrices]
        for matrix, parts in zip(matrices, taken, strict=True):
            if outgrown := parts.outgrown:
                self._outgrown[matrix] = outgrown
            if len(self._outgrown) > MOST_REMEMBERED:
                del self._outgrown[next(iter(self._outgrown))]
            if len(parts) != 1:
                parts[NO_WINDOW] = State.sum([State.zero(parts.spec), *parts.values()])
        return [codec.encode_parts(parts.items()) for parts in taken]


class Host:
    """Serves shards, each under the epoch that its coordinator chose for it.

    A call under any other epoch fails, and a coordinator that sees a failure replays all that the shard held under a
    new one. So dropping a shard is always safe, and a call that arrives late can never count.
    """

    def __init__(self, memory_limit: int | None) -> None:
        self._memory_limit = memory_limit
        self._shards: dict[str, Shard] = {}
        self._heard: dict[str, float] = {}
        self._thread = ThreadPoolExecutor(1, "shard")  # the worker's loop stays free to answer pings
        self._shrinking: asyncio.Task[None] | None = None

    async def handle(self, call: str, epoch: str, **arguments: Any) -> dict[str, Any]:
        if call == "open":
            await self._run(compile_kernels)
            self._shrinking = self._shrinking or asyncio.create_task(shrink_when_idle())
            self._drop(arguments["replaces"])
            self._shards[epoch] = Shard()
        if (shard := self._shards.get(epoch)) is None:
            return {"refused": "this worker does not know the epoch"}
        self._heard[epoch] = time.monotonic()
        if call == "open":
            return {"pid": os.getpid(), "room": self._room()}
        if call == "apply":
            specs = (Spec(**fields) for fields in arguments["specs"])
            deliveries = list(map(Delivery, arguments["matrices"], specs, unbundled(arguments["payloads"])))
            return {"bytes": await self._run(shard.apply, deliveries)}
        if call == "take":
            return bundled(await self._run(shard.take, arguments["matrices"]))
        return {}

    def _room(self) -> int:
        """Half of what the limit leaves. The other half is for batches on their way in, and states on their way out."""
        if not self._memory_limit:
            return DEFAULT_ROOM
        return max(int(SAFE_SHARE * self._memory_limit) - psutil.Process().memory_info().rss, 0) // 2

    def sweep(self) -> None:
        for epoch in [epoch for epoch, heard in self._heard.items() if time.monotonic() - heard > LEASE]:
            self._drop(epoch)
        asyncio.get_running_loop().call_later(LEASE, self.sweep)

    def _drop(self, epoch: str) -> None:
        self._shards.pop(epoch, None)
        self._heard.pop(epoch, None)

    async def _run(self, function: Any, *arguments: Any) -> Any:
        return await asyncio.get_running_loop().run_in_executor(self._thread, function, *arguments)


def install(dask_worker: Any) -> int:
    """Run on a stock worker to teach it our calls."""
    if OPERATION not in dask_worker.handlers:
        host = Host(dask_worker.memory_manager.memory_limit)
        host.sweep()
        dask_worker.handlers[OPERATION] = host.handle
    return PROTOCOL
