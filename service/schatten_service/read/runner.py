"""Where the coordinator computes an answer: on a thread, or if it is expensive, in a process that can be killed.

The choice goes by an estimate of the cost. Each class of cost has its own queue, so a cheap query never waits behind
a slower one.
"""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, nullcontext
from functools import partial
from typing import Any, TypeVar

from schatten_sketches.arrays import Bytes
from schatten_sketches.encoding import codec
from schatten_sketches.estimators import Answers
from schatten_sketches.questions import Query
from schatten_workers.answering import EXPENSIVE, answer_and_remember
from schatten_workers.process import KillableProcess, memory_budget_for
from schatten_workers.threads import TURN, to_thread_until_done

THREADS = PROCESSES = 2  # that work at once, on what takes longer than a turn. This bounds the memory in use

Result = TypeVar("Result")
Answering = Callable[[Answers, Query], Awaitable[list[Any]]]


class Runner:
    def __init__(self, blas_threads: int) -> None:
        """The processes share `blas_threads` for their linear algebra."""
        self._free_threads, self._free_processes = asyncio.Semaphore(THREADS), asyncio.Semaphore(PROCESSES)
        self._processes = [KillableProcess(max(blas_threads // PROCESSES, 1)) for _ in range(PROCESSES)]
        self._idle = list(self._processes)

    async def in_thread(self, work: Callable[[], Result], seconds: float) -> Result:
        """Run `work` on a thread. If its estimated `seconds` exceed a turn, it first waits for a free slot."""
        async with self._free_threads if seconds > TURN else nullcontext():
            return await to_thread_until_done(work)

    @asynccontextmanager
    async def reserved(self, seconds: float) -> AsyncIterator[Answering]:
        """Wait until a query of this cost can run, and yield the function that runs it."""
        if seconds > EXPENSIVE:
            async with self._free_processes:
                yield self._answer_in_process
        else:
            async with self._free_threads:
                yield partial(to_thread_until_done, Answers.to)

    async def _answer_in_process(self, answers: Answers, query: Query) -> list[Any]:
        """Answer a query in a child process.

        A process keeps its last estimator, so further queries on that state go to the same process if it is free.
        """
        process = max(self._idle, key=lambda one: (one.is_running(), one.memo is answers.identity))
        self._idle.remove(process)
        try:
            state = answers.state
            encoded: list[Bytes] = []
            if process.memo is not answers.identity:
                encoded = [await to_thread_until_done(codec.encode, state)]
            process.memo = answers.identity
            work = partial(answer_and_remember, state.spec, answers.version, query)
            found = await process.answer(work, encoded, memory_budget_for(state.spec, state.nbytes))
        finally:
            self._idle.insert(0, process)
        answers.remember(query, found)
        return found

    def close(self) -> None:
        for process in self._processes:
            process.kill()
