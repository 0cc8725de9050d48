"""The plugin with which a stock Dask worker holds shards, computes answers and reads topics.

All that a coordinator has on a worker belongs to one of its connections, and goes when that closes. The coordinator
then sends the same batches again on another, so no request that arrives late can count twice. When the last connection
has closed, the plugin removes itself, and leaves the worker as it was found.
"""

import asyncio
import os
import pickle
import sys
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import psutil
from distributed import WorkerPlugin

from schatten_sketches.arrays import Bytes
from schatten_sketches.errors import SchattenError
from schatten_sketches.spec import Spec
from schatten_workers import dask_rpc
from schatten_workers.dask_rpc import Message
from schatten_workers.kafka.calls import Call
from schatten_workers.kafka.session import KafkaSession
from schatten_workers.on_worker.shard import Delivery, Failure, Shard
from schatten_workers.process import KillableProcess
from schatten_workers.threads import MAX_THREADS

PROTOCOL = 11  # the version of the requests below. A coordinator and its workers must agree on it
DEFAULT_ROOM = 512 << 20  # bytes of states, on a worker with no memory limit
SAFE_SHARE = 0.7  # of a worker's memory limit. Dask pauses it at 0.8, and kills it at 0.95
NUMBA_BYTES = 1 << 27  # that a worker will take once it has enough work to load the compiled loops


async def install(dask_worker: Any) -> int:
    """Add the plugin to a worker, unless it is there, and return its protocol.

    `Client.register_plugin` would have the scheduler keep it, and give it to every worker that ever joins.
    """
    if Plugin.name not in dask_worker.plugins:
        await dask_worker.plugin_add(Plugin(), name=Plugin.name, catch_errors=False)
    return PROTOCOL


class Plugin(WorkerPlugin):  # type: ignore[misc]
    name = "schatten"

    def setup(self, worker: Any) -> None:
        self.worker = worker
        self.threads = ThreadPoolExecutor(MAX_THREADS, "schatten")
        self.compute_lock = threading.Lock()
        self.process, self.process_lock = KillableProcess(threads=1), asyncio.Lock()
        self._sessions: set[dask_rpc.Session] = set()
        dask_rpc.accept_sessions(worker, self._serve)

    def teardown(self, worker: Any) -> None:
        dask_rpc.refuse_sessions(worker)
        for session in self._sessions:
            session.close()
        self.process.kill()
        self.threads.shutdown(wait=False)

    async def _serve(self, session: dask_rpc.Session) -> None:
        requests = Requests(self)
        self._sessions.add(session)
        try:
            await session.serve(requests.answer)
        finally:
            await requests.close()
            self._sessions.remove(session)
            if not self._sessions and self.worker.plugins.get(self.name) is self:
                await self.worker.plugin_remove(self.name)


class Requests:
    """What one connection can ask for. A request is the name of one of these methods, and its arguments.

    The work runs on threads, so that the worker's event loop stays free to answer pings.
    """

    def __init__(self, plugin: Plugin) -> None:
        self._plugin, self._shard, self._kafka = plugin, Shard(), KafkaSession()

    async def answer(self, request: tuple[Any, ...], buffers: Sequence[Bytes]) -> Message:
        name, *arguments = request
        try:
            return await getattr(self, name)(buffers, *arguments)
        except SchattenError as error:
            error.__cause__ = error.__context__ = None  # Dask pickles them too, and Kafka's cannot be pickled
            return error.with_traceback(None), ()

    async def open(self, _: Sequence[Bytes]) -> Message:
        """Return the worker's process id, and the bytes of states that it can hold."""
        room = DEFAULT_ROOM
        limit = dask_rpc.memory_limit(self._plugin.worker)
        if limit:  # half is for batches and states in transit
            taken = psutil.Process().memory_info().rss + (0 if "numba" in sys.modules else NUMBA_BYTES)
            room = max(int(SAFE_SHARE * limit) - taken, 0) // 2
        return (os.getpid(), room), ()

    async def ping(self, _: Sequence[Bytes]) -> Message:
        return dask_rpc.is_paused(self._plugin.worker), ()

    async def apply(self, payloads: Sequence[Bytes], matrices: list[tuple[int, Spec, int | None]]) -> Message:
        pairs = zip(matrices, payloads, strict=True)
        deliveries = [Delivery(matrix, spec, payload, limit) for (matrix, spec, limit), payload in pairs]
        return await self._in_thread(self._shard.apply, deliveries), ()

    async def take(self, _: Sequence[Bytes], matrices: list[int]) -> Message:
        """Return each matrix's failure or None, and its sums or an empty buffer."""
        taken = await self._in_thread(self._shard.take, matrices)
        failures = [one if isinstance(one, Failure) else None for one in taken]
        return failures, [b"" if isinstance(one, Failure) else one for one in taken]

    async def compute(
        self, states: Sequence[Bytes], function: Callable[[Sequence[Bytes]], Any], memory_budget: int | None
    ) -> Message:
        def alone() -> Any:
            """A thread runs on when its caller has gone, so the coordinator's own queue does not bound these."""
            with self._plugin.compute_lock:
                return function(states)

        if memory_budget is None:
            return await self._in_thread(alone), ()
        async with self._plugin.process_lock:
            return await self._plugin.process.answer(function, states, memory_budget), ()

    async def topic(self, _: Sequence[Bytes], properties: Mapping[str, str], call: Call) -> Message:
        """Carry out a Kafka call. The reply may be large, so it goes as a buffer, which Dask copies fewer times."""
        return None, [pickle.dumps(await self._in_thread(self._kafka.answer, properties, call))]

    async def close(self) -> None:
        with suppress(RuntimeError):  # the worker is closing, and its threads have ended
            await self._in_thread(self._kafka.close)

    async def _in_thread(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return await asyncio.get_running_loop().run_in_executor(self._plugin.threads, function, *arguments)
