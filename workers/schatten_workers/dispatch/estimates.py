"""Runs one function on many states, spread over the workers.

Cheap work runs on a worker's thread, and expensive work in its process. So cheap work never waits for expensive work,
which ends when its caller does.
"""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

from schatten_sketches.arrays import Bytes
from schatten_sketches.encoding import codec
from schatten_sketches.errors import Unavailable
from schatten_sketches.spec import Spec
from schatten_sketches.state import State
from schatten_sketches.steps import Steps
from schatten_workers.answering import EXPENSIVE, call_on_each
from schatten_workers.cluster import Cluster
from schatten_workers.dispatch.connection import CALL_TIMEOUT
from schatten_workers.dispatch.pool import POLL_SECONDS, Pool
from schatten_workers.process import memory_budget_for
from schatten_workers.threads import Turns

GROUP_BYTES, GROUP_ITEMS, GROUP_SECONDS = 1 << 18, 64, 0.1  # small items travel together, up to these limits
ATTEMPTS = 4

Result = TypeVar("Result")


@dataclass(frozen=True)
class Computation(Generic[Result]):
    """A function to run, and one that estimates its running time. Both take the states of one item."""

    function: Callable[..., Result]
    seconds: Callable[..., float]
    arity: int = 1
    """The count of an item's states."""


class _Group(NamedTuple):
    """Items that go to a worker in one call."""

    items: list[Bytes]
    is_expensive: bool
    last_bytes: int
    """The memory that the states of its last item take, which is the expensive one."""


class _Queue:
    """Lends each worker to one caller at a time. Callers take turns, so a long series does not block the others."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._busy: set[str] = set()
        self._turn = asyncio.Lock()

    @asynccontextmanager
    async def worker(self) -> AsyncIterator[str]:
        async with self._turn:
            while not (free := self._pool.connections.keys() - self._busy):
                if self._pool.connections:
                    await self._pool.backlog.changed()
                else:
                    await self._pool.until(lambda: bool(self._pool.connections), CALL_TIMEOUT)
            address = min(free)
            self._busy.add(address)
        try:
            yield address
        finally:
            self._busy.remove(address)
            self._pool.backlog.notify()


class RemoteEstimates:
    def __init__(self, cluster: Cluster, pool: Pool, turns: Turns) -> None:
        self._cluster, self._pool, self._turns = cluster, pool, turns
        self._threads, self._processes = _Queue(pool), _Queue(pool)

    async def each(
        self,
        computation: Computation[Result],
        spec: Spec,
        items: Iterator[Sequence[Steps[State]]],
        done: Callable[[int, Result], None],
    ) -> None:
        """Run the computation on each item's states, and call `done` with the item's index and the result.

        The states are made on a thread, as they are needed.
        """

        async def run(first: int, group: _Group) -> None:
            budget = memory_budget_for(spec, group.last_bytes) if group.is_expensive else None
            results = await self._call(partial(call_on_each, computation.function, spec), group.items, budget)
            for index, result in enumerate(results, first):
                done(index, result)

        first, running = 0, set[asyncio.Task[None]]()
        try:
            while True:
                with await self._pool.workspace.room_for(spec, 2 * computation.arity) as room:
                    group = await self._turns.finish(_next_group(items, computation.seconds))
                    if not group.items:
                        break
                    running.add(task := asyncio.create_task(run(first, group)))
                    task.add_done_callback(partial(lambda held, _: held.close(), room.pop_all()))
                first += len(group.items)
                del group
                while len(running) > len(self._pool.connections):
                    ended, running = await asyncio.wait(running, return_when=asyncio.FIRST_COMPLETED)
                    await asyncio.gather(*ended)
            await asyncio.gather(*running)
        finally:
            for task in running:
                task.cancel()

    async def _call(self, function: Callable[[Sequence[Bytes]], Any], states: list[Bytes], budget: int | None) -> Any:
        attempt = 0
        while True:
            attempt += 1
            try:
                async with (self._threads if budget is None else self._processes).worker() as address:
                    work = self._cluster.compute(address, function, states, budget)
                    return await self._pool.unless_lost(address, work)
            except OSError as error:
                if attempt == ATTEMPTS:
                    raise Unavailable(f"no worker could compute the answers ({error!r}): try again shortly") from error
                await asyncio.sleep(attempt * POLL_SECONDS)


def _next_group(items: Iterator[Sequence[Steps[State]]], seconds_of: Callable[..., float]) -> Steps[_Group]:
    """Build and encode the next few items. An expensive item ends the group, which then runs in the process."""
    encoded: list[Bytes] = []
    seconds, size = 0.0, 0
    for item in items:
        states = []
        for steps in item:
            states.append((yield from steps))
        seconds, size = seconds + seconds_of(*states), sum(state.nbytes for state in states)
        encoded.append(b"".join([codec.encode(states.pop(0)) for _ in item]))
        if len(encoded) == GROUP_ITEMS or sum(map(len, encoded)) >= GROUP_BYTES or seconds >= GROUP_SECONDS:
            break
        yield
    return _Group(encoded, seconds > EXPENSIVE, size)
