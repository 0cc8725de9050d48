"""Runs one function on many states, spread over the workers.

A worker has a thread for cheap fits, and a process for dear ones. Each state is first tried on the thread, and moves
to the process if it turns out dear. So a cheap fit never waits for a dear one, and a dear one ends with its caller.
"""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import asynccontextmanager
from functools import partial
from typing import Any, TypeVar

from schatten_sketches.arrays import Bytes
from schatten_sketches.encoding import codec
from schatten_sketches.errors import Unavailable
from schatten_sketches.estimators.effort import TooDear, allowance
from schatten_sketches.spec import Spec
from schatten_sketches.state import State
from schatten_sketches.steps import Steps
from schatten_workers.cluster import Cluster
from schatten_workers.dispatch.lane import CALL_TIMEOUT
from schatten_workers.dispatch.pool import PULSE, Pool
from schatten_workers.process import budget_for
from schatten_workers.threads import Turns

GROUP_BYTES, GROUP_STATES = 1 << 18, 64  # small states travel together
CHEAP = 0.5  # seconds of a worker's thread for one state
TURN = 0.1  # seconds after which a worker leaves the rest of a group for a later call
ATTEMPTS = 4

Result = TypeVar("Result")


def fit_some(function: Callable[..., Result], spec: Spec, seconds: float, states: list[Bytes]) -> list[Any]:
    """Return the results for as many of the states as fit in a turn, with `TooDear` for each that takes too long."""
    results: list[Result | TooDear] = []
    deadline = time.monotonic() + TURN
    for data in states:
        try:
            with allowance(seconds):
                results.append(function(*(state for _, state in codec.decode(data, spec))))
        except TooDear:
            results.append(TooDear())
        if time.monotonic() > deadline:
            break
    return results


class _Queue:
    """Lends out each worker to one caller at a time. Those who wait take turns, so a long series holds up no other."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._busy: set[str] = set()
        self._turn = asyncio.Lock()

    @asynccontextmanager
    async def worker(self) -> AsyncIterator[str]:
        async with self._turn:
            while not (free := self._pool.lanes.keys() - self._busy):
                if self._pool.lanes:
                    await self._pool.backlog.changed()
                else:
                    await self._pool.until(lambda: bool(self._pool.lanes), CALL_TIMEOUT)
            self._busy.add(address := min(free))
        try:
            yield address
        finally:
            self._busy.remove(address)
            self._pool.backlog.notify()


class RemoteEstimates:
    def __init__(self, cluster: Cluster, pool: Pool, turns: Turns) -> None:
        self._cluster, self._pool, self._turns = cluster, pool, turns
        self._cheap, self._dear = _Queue(pool), _Queue(pool)

    async def each(
        self,
        function: Callable[..., Result],
        spec: Spec,
        states: Iterator[Sequence[Steps[State]]],
        done: Callable[[int, Result], None],
    ) -> None:
        """Call the function on each item's states, and tell `done` the item's place and the result.

        The states are made on a thread, as they are needed.
        """

        async def run(place: int, group: list[Bytes]) -> None:
            while group:
                for result in await self._call(partial(fit_some, function, spec, CHEAP), group, None):
                    data = group.pop(0)
                    if isinstance(result, TooDear):
                        unhurried = partial(fit_some, function, spec, math.inf)
                        (result,) = await self._call(unhurried, [data], budget_for(spec, len(data)))
                    done(place, result)
                    place += 1

        first, running = 0, set[asyncio.Task[None]]()
        try:
            while group := await self._turns.finish(_next_group(states)):
                running.add(asyncio.create_task(run(first, group)))
                first += len(group)
                while len(running) > len(self._pool.lanes):
                    ended, running = await asyncio.wait(running, return_when=asyncio.FIRST_COMPLETED)
                    await asyncio.gather(*ended)
            await asyncio.gather(*running)
        finally:
            for task in running:
                task.cancel()

    async def _call(self, function: Callable[[list[Bytes]], Any], states: list[Bytes], budget: int | None) -> Any:
        attempt = 0
        while True:
            attempt += 1
            try:
                async with (self._cheap if budget is None else self._dear).worker() as address:
                    work = self._cluster.compute(address, function, states, budget)
                    return await self._pool.while_staffed(address, work)
            except OSError as error:
                if attempt == ATTEMPTS:
                    raise Unavailable(f"no worker could compute the answers ({error!r}): try again shortly") from error
                await asyncio.sleep(attempt * PULSE)


def _next_group(states: Iterator[Sequence[Steps[State]]]) -> Steps[list[Bytes]]:
    """Make and encode the next few states."""
    group: list[Bytes] = []
    for item in states:
        encoded = []
        for steps in item:
            encoded.append(codec.encode((yield from steps)))
        group.append(b"".join(encoded))
        if len(group) == GROUP_STATES or sum(map(len, group)) >= GROUP_BYTES:
            break
        yield
    return group
