"""Questions on many states, as Dask tasks. A worker runs one at a time, on a thread that its shard does not use."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from functools import partial
from typing import Any, TypeVar

from sketches import codec
from sketches.arrays import Bytes
from sketches.errors import SchattenError, Unavailable
from sketches.spec import Spec
from sketches.state import State
from sketches.timeline.windows import NO_WINDOW, Slot
from workers.cluster import Cluster
from workers.pool import CALL_TIMEOUT, PULSE, Pool

TASK_BYTES, TASK_STATES = 1 << 18, 64  # small states travel together
ATTEMPTS = 4

Result = TypeVar("Result")


def apply_to_each(function: Callable[[State], Result], spec: Spec, data: Bytes) -> list[Result]:
    """The task."""
    return [function(state) for _, state in codec.decode(memoryview(data), spec)]  # type: ignore[arg-type]


class Fits:
    def __init__(self, cluster: Cluster, pool: Pool) -> None:
        self._cluster, self._pool = cluster, pool
        self._busy: set[str] = set()
        self._turn, self._freed = asyncio.Lock(), asyncio.Event()
        self._thread = ThreadPoolExecutor(1, "ranges")

    async def each(
        self,
        function: Callable[[State], Result],
        spec: Spec,
        states: Iterator[State],
        done: Callable[[int, Result], None],
    ) -> None:
        """Tells `done` the place and the result of each state. The states are drawn on a thread, as they are needed."""

        async def run(first: int, data: bytes) -> None:
            for place, result in enumerate(await self._task(partial(apply_to_each, function, spec), data), first):
                done(place, result)

        loop, groups, running = asyncio.get_running_loop(), _groups(states), set[asyncio.Task[None]]()
        try:
            while group := await loop.run_in_executor(self._thread, next, groups, None):
                running.add(asyncio.create_task(run(*group)))
                while len(running) > len(self._pool.lanes):
                    ended, running = await asyncio.wait(running, return_when=asyncio.FIRST_COMPLETED)
                    await asyncio.gather(*ended)
            await asyncio.gather(*running)
        finally:
            for task in running:
                task.cancel()

    async def _task(self, function: Callable[[Bytes], Any], data: bytes) -> Any:
        attempt = 0
        while True:
            attempt += 1
            try:
                async with self._worker() as address:
                    return await self._pool.while_staffed(address, self._cluster.compute(address, function, data))
            except SchattenError:
                raise
            except Exception as error:
                if attempt == ATTEMPTS:
                    raise Unavailable(f"no worker could compute the answers ({error!r}): try again shortly") from error
                await asyncio.sleep(attempt * PULSE)

    @asynccontextmanager
    async def _worker(self) -> AsyncIterator[str]:
        """Those who wait take turns, so a long series holds up no other."""
        async with self._turn:
            while not (free := self._pool.lanes.keys() - self._busy):
                self._freed.clear()
                await self._pool.until(lambda: bool(self._pool.lanes), CALL_TIMEOUT)
                if self._busy:
                    await self._freed.wait()
            self._busy.add(address := min(free))
        try:
            yield address
        finally:
            self._busy.remove(address)
            self._freed.set()

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)


def _groups(states: Iterator[State]) -> Iterator[tuple[int, bytes]]:
    """The place of the first of each, and its states."""
    group: list[tuple[Slot, State]] = []
    first = size = 0
    for place, state in enumerate(states, 1):
        group.append((NO_WINDOW, state))
        size += state.nbytes
        if size >= TASK_BYTES or len(group) == TASK_STATES:
            yield first, codec.encode_parts(group)
            group, first, size = [], place, 0
    if group:
        yield first, codec.encode_parts(group)
