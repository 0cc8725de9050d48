"""What runs on a worker: the sketches of the batches that it has been sent since it was last drained."""

import asyncio
import os
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields
from typing import Any

import numpy as np
from distributed.protocol import to_serialize

from sketches import codec
from sketches.batch import Updates
from sketches.spec import Spec
from sketches.state import State

OPERATION = "schatten"
PROTOCOL = 1  # of the calls below: a coordinator and its workers must agree on it
LEASE = 60.0  # seconds without a call, after which a shard's coordinator is taken to be gone


class Shard:
    """Holds a matrix's state only between a batch and the next drain, so an idle matrix costs nothing."""

    def __init__(self) -> None:
        self._states: dict[int, State] = {}

    def apply(self, matrix: int, spec: Spec, payload: memoryview | bytes) -> None:
        if matrix not in self._states:
            self._states[matrix] = State.zero(spec)
        for batch in codec.decode(payload):
            self._states[matrix].absorb(batch)

    def take(self, matrix: int) -> State:
        return self._states.pop(matrix)


class Host:
    """Serves shards, each under the epoch that its coordinator chose for it.

    A call under any other epoch fails, and a coordinator that sees a failure replays all that the shard held under a
    new one. So dropping a shard is always safe, and a call that arrives late can never count.
    """

    def __init__(self) -> None:
        self._shards: dict[str, Shard] = {}
        self._heard: dict[str, float] = {}
        self._thread = ThreadPoolExecutor(1, "shard")  # the worker's loop stays free to answer pings

    async def handle(self, call: str, epoch: str, **arguments: Any) -> dict[str, Any]:
        if call == "open":
            await self._run(_compile)
            self._drop(arguments["replaces"])
            self._shards[epoch] = Shard()
        if (shard := self._shards.get(epoch)) is None:
            return {"refused": "this worker does not know the epoch"}
        self._heard[epoch] = time.monotonic()
        if call == "apply":
            await self._run(shard.apply, arguments["matrix"], Spec(**arguments["spec"]), arguments["payload"].data)
        elif call == "take":
            state = shard.take(arguments["matrix"])
            tallies = {f.name: getattr(state, f.name) for f in fields(state) if f.name not in ("spec", "values")}
            return {"values": to_serialize(state.values), "tallies": tallies}
        elif call == "forget":
            shard.take(arguments["matrix"])
        return {"pid": os.getpid()}

    def sweep(self) -> None:
        for epoch in [epoch for epoch, heard in self._heard.items() if time.monotonic() - heard > LEASE]:
            self._drop(epoch)
        asyncio.get_running_loop().call_later(LEASE, self.sweep)

    def _drop(self, epoch: str) -> None:
        self._shards.pop(epoch, None)
        self._heard.pop(epoch, None)

    async def _run(self, function: Any, *arguments: Any) -> None:
        await asyncio.get_running_loop().run_in_executor(self._thread, function, *arguments)


def _compile() -> None:
    for count in (1, 8):  # few updates and many take different kernels
        State.zero(Spec(size=8)).absorb(Updates(np.arange(count), np.arange(count), np.ones(count)))


def install(dask_worker: Any) -> int:
    """Run on a stock worker to teach it our calls."""
    if OPERATION not in dask_worker.handlers:
        host = Host()
        host.sweep()
        dask_worker.handlers[OPERATION] = host.handle
    return PROTOCOL
