"""The calls that a stock Dask worker learns, so that it can hold shards, run fits and read topics."""

import asyncio
import gc
import os
import pickle
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import psutil
from distributed.core import Status
from distributed.protocol import to_serialize

from schatten_sketches.arrays import Bytes
from schatten_sketches.errors import SchattenError
from schatten_sketches.spec import Spec
from schatten_sketches.state import compile_kernels
from schatten_workers.idle import shrink_when_idle
from schatten_workers.kafka.session import Session
from schatten_workers.on_worker.shard import Delivery, Failure, Shard
from schatten_workers.process import Process

OPERATION = "schatten"
PROTOCOL = 9  # of the calls below: a coordinator and its workers must agree on it
LEASE = 60.0  # seconds without a call, after which a shard's coordinator is taken to be gone
DEFAULT_ROOM = 512 << 20  # bytes of states, on a worker with no memory limit
SAFE_SHARE = 0.7  # of a worker's memory limit. Dask pauses it at 0.8, and kills it at 0.95
POLL_SECONDS = 0.25  # seconds between looks at whether the coordinator is still there, for a dear fit or a topic


def bundled(payloads: Sequence[Bytes]) -> dict[str, Any]:
    """Make one buffer of several, since Dask spends more on a buffer of its own than a small payload is worth."""
    data = payloads[0] if len(payloads) == 1 else b"".join(payloads)
    return {"data": to_serialize(np.frombuffer(data, "u1")), "lengths": list(map(len, payloads))}


def unbundled(bundle: dict[str, Any]) -> list[Bytes]:
    return [bundle["data"].data[start:end] for start, end in pairwise(accumulate(bundle["lengths"], initial=0))]


class Host:
    """Serves shards, each under the epoch that its coordinator chose for it.

    A call under any other epoch fails, and a coordinator that sees a failure replays all that the shard held under a
    new one. So dropping a shard is always safe, and a call that arrives late can never count.
    """

    def __init__(self, worker: Any) -> None:
        self._worker = worker
        self._shards: dict[str, Shard] = {}
        self._heard: dict[str, float] = {}
        # The worker's loop stays free to answer pings, and its shards never wait for a fit.
        self._shard_thread, self._fit_thread = ThreadPoolExecutor(1, "shard"), ThreadPoolExecutor(1, "fit")
        self._process, self._process_in_use = Process(threads=1), asyncio.Lock()
        self._sessions: dict[Any, Session] = {}
        self._deliveries = 0
        self._shrinking: asyncio.Task[None] | None = None

    async def handle(self, comm: Any, call: str, epoch: str = "", **arguments: Any) -> dict[str, Any]:
        if call == "compute":
            return bundled([pickle.dumps(await self._compute(comm, **arguments))])
        if call == "topic":
            return bundled([pickle.dumps(await self._session_of(comm).answer(*pickle.loads(arguments["asked"])))])
        if call == "open":
            await _run(self._shard_thread, compile_kernels)
            if not self._shrinking:
                gc.freeze()  # a full collection would walk all of numba and Dask
                self._shrinking = asyncio.create_task(shrink_when_idle(lambda: self._deliveries))
            self._drop(arguments["replaces"])
            self._shards[epoch] = Shard()
        if (shard := self._shards.get(epoch)) is None:
            return {"refused": "this worker does not know the epoch"}
        self._heard[epoch] = time.monotonic()
        if call == "open":
            return {"pid": os.getpid(), "room": self._room()}
        if call == "apply":
            self._deliveries += 1
            specs = (Spec(**fields) for fields in arguments["specs"])
            payloads = unbundled(arguments["payloads"])
            deliveries = list(map(Delivery, arguments["matrices"], specs, payloads, arguments["limits"]))
            held, failures = _without_failures(await _run(self._shard_thread, shard.apply, deliveries), (0, 0))
            return {"holdings": list(map(tuple, held)), "failures": failures}
        if call == "take":
            sums, failures = _without_failures(await _run(self._shard_thread, shard.take, arguments["matrices"]), b"")
            return bundled(sums) | {"failures": failures}
        return {"paused": self._worker.status == Status.paused}

    async def _compute(self, comm: Any, function: bytes, states: dict[str, Any], budget: int | None) -> Any:
        """Return the function's result, or the error that says why there is none."""
        work, data = pickle.loads(function), unbundled(states)
        if budget is None:
            return await _run(self._fit_thread, work, data)
        async with self._process_in_use:
            task = asyncio.create_task(self._process.call(work, data, budget))
            while not (await asyncio.wait([task], timeout=POLL_SECONDS))[0]:
                if comm.closed():
                    task.cancel()
        try:
            return None if task.cancelled() else task.result()
        except SchattenError as error:
            return error

    def _session_of(self, comm: Any) -> Session:
        """A session lasts as long as its connection."""

        def end_if_closed() -> None:
            if comm.closed():
                self._sessions.pop(comm).close()
            else:
                asyncio.get_running_loop().call_later(POLL_SECONDS, end_if_closed)

        if comm not in self._sessions:
            self._sessions[comm] = Session()
            asyncio.get_running_loop().call_later(POLL_SECONDS, end_if_closed)
        return self._sessions[comm]

    def _room(self) -> int:
        """Half of what the limit leaves. The other half is for batches on their way in, and states on their way out."""
        if not (limit := self._worker.memory_manager.memory_limit):
            return DEFAULT_ROOM
        return max(int(SAFE_SHARE * limit) - psutil.Process().memory_info().rss, 0) // 2

    def sweep(self) -> None:
        for epoch in [epoch for epoch, heard in self._heard.items() if time.monotonic() - heard > LEASE]:
            self._drop(epoch)
        asyncio.get_running_loop().call_later(LEASE, self.sweep)

    def _drop(self, epoch: str) -> None:
        self._shards.pop(epoch, None)
        self._heard.pop(epoch, None)


async def _run(thread: ThreadPoolExecutor, function: Callable[..., Any], *arguments: Any) -> Any:
    return await asyncio.get_running_loop().run_in_executor(thread, function, *arguments)


def _without_failures(results: list[Any], blank: Any) -> tuple[list[Any], list[str]]:
    """Return the results with a blank for each failure, and the text of each failure with a blank for each result."""
    failures = [str(result) if isinstance(result, Failure) else "" for result in results]
    return [blank if failure else result for result, failure in zip(results, failures, strict=True)], failures


def with_failures(results: Sequence[Any], failures: Sequence[str]) -> list[Any]:
    """Put a reply's failures back among its results."""
    return [Failure(failure) if failure else result for result, failure in zip(results, failures, strict=True)]


def install(dask_worker: Any) -> int:
    """Run this on a stock worker to teach it our calls."""
    if OPERATION not in dask_worker.handlers:
        host = Host(dask_worker)
        host.sweep()
        dask_worker.handlers[OPERATION] = host.handle
    return PROTOCOL
