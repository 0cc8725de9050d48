"""Where the coordinator works out answers. Cheap work has a tier that dear work cannot fill.

Work is tried in each tier in turn, under that tier's allowance of time. The estimators announce each long step before
they take it, so work that does not fit moves on early. What fits in no tier is given a process, which can be stopped.
"""

import asyncio
import math
from collections.abc import AsyncIterator, Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from functools import partial
from threading import Event
from typing import Any, TypeVar

from schatten_sketches.arrays import Bytes
from schatten_sketches.encoding import codec
from schatten_sketches.estimators import Answers
from schatten_sketches.estimators.effort import TooDear, allowance, expect
from schatten_sketches.questions import Query
from schatten_sketches.steps import Steps
from schatten_workers.process import Process, budget_for
from schatten_workers.remembering import answer_and_remember

ALLOWANCES = (0.02, 0.5)  # seconds
CROWDED = 3.0  # a further allowance while every process is taken, so that a middling question need not wait for one
THREADS = 2  # in each tier, which bounds the states that are read into memory at once
PROCESSES = 2

Result = TypeVar("Result")


class CostTiers:
    def __init__(self, threads: int) -> None:
        """The processes share `threads` for their linear algebra."""
        self._tiers = {seconds: ThreadPoolExecutor(THREADS, "answer") for seconds in (*ALLOWANCES, CROWDED, math.inf)}
        self._processes = [Process(max(threads // PROCESSES, 1)) for _ in range(PROCESSES)]
        self._idle, self._vacancies = list(self._processes), asyncio.Semaphore(PROCESSES)

    async def briefly(self, work: Callable[[], Result], expected: float = 0) -> Result:
        """Run work that is expected to take at least so many seconds. Raise `TooDear` if it fits no allowance."""
        for seconds in (*ALLOWANCES, CROWDED):
            if expected <= seconds and (seconds != CROWDED or self._vacancies.locked()):
                with suppress(TooDear):
                    return await self._run(work, seconds)
        raise TooDear

    async def at_any_length(self, work: Callable[[], Result], expected: float = 0) -> Result:
        """Run work that needs no estimator, and so cannot take very long."""
        with suppress(TooDear):
            return await self.briefly(work, expected)
        return await self._run(work, math.inf)

    async def _run(self, work: Callable[[], Result], seconds: float) -> Result:
        def run() -> Result:
            with allowance(seconds, withdrawn):
                return work()

        withdrawn = Event()
        return await _to_its_end(self._tiers[seconds].submit(run), withdrawn)

    @asynccontextmanager
    async def reserved(self) -> AsyncIterator[Callable[[Answers, Query], Any]]:
        """Wait until a process is free, and yield a coroutine function that answers one query there."""
        async with self._vacancies:
            yield self._in_process

    async def _in_process(self, answers: Answers, query: Query) -> list[Any]:
        """A process keeps its last estimator, so further questions on that state go to it if it is free."""
        process = max(self._idle, key=lambda one: (one.is_running(), one.memo is answers.identity))
        self._idle.remove(process)
        try:
            states: list[Bytes] = []
            if process.memo is not answers.identity:
                states = [await self.at_any_length(partial(codec.encode, answers.state))]
            process.memo = answers.identity
            work = partial(answer_and_remember, answers.state.spec, answers.version, query)
            return await process.call(work, states, budget_for(answers.state.spec, answers.state.nbytes))
        finally:
            self._idle.insert(0, process)

    def close(self) -> None:
        for tier in self._tiers.values():
            tier.shutdown(wait=False, cancel_futures=True)
        for process in self._processes:
            process.stop()


def within_allowance(steps: Steps[Result]) -> Result:
    """Take all the steps, unless the present tier's allowance runs out first."""
    while True:
        expect(0)
        try:
            next(steps)
        except StopIteration as end:
            return end.value


async def _to_its_end(future: Future[Result], withdrawn: Event) -> Result:
    """If cancelled, have the thread stop at its next step, and wait for that: the caller's locks must guard it."""
    ended = asyncio.wrap_future(future)
    try:
        return await asyncio.shield(ended)
    except asyncio.CancelledError:
        future.cancel()
        withdrawn.set()
        await asyncio.gather(ended, return_exceptions=True)
        raise
    finally:
        del future, ended  # an error's traceback would otherwise be in a cycle, and keep its states in memory
