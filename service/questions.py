"""Answers on the matrices as they are now."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from service.matrix import Matrix
from service.memory import Held, Memory, Paged
from sketches import file
from sketches.answer import Answer
from sketches.estimators import Answers
from sketches.questions import Query
from workers.pool import Pool

THREADS = 2  # so no more states than these use are read into memory at once


class Questions:
    def __init__(self, memory: Memory, pool: Pool) -> None:
        self._memory, self._pool = memory, pool
        self._threads = ThreadPoolExecutor(THREADS, "estimate")

    async def total(self, matrix: Matrix) -> tuple[Paged, int]:
        """The sum of every batch acknowledged so far, and its version."""
        async with self._pool.drained([matrix.ledger]) as (version,):
            matrix.require_alive()
            return matrix.total, version

    async def export(self, matrix: Matrix, detail: file.Detail) -> tuple[bytes, int]:
        """The sketch file, and its version."""
        total, version = await self.total(matrix)
        return await asyncio.to_thread(lambda: file.to_bytes(self._memory.read(total), detail)), version

    async def ask(self, matrix: Matrix, query: Query, minus: Matrix | None = None) -> list[Answer]:
        """Queries that wait together share one drain and one fit."""
        if minus:
            matrix.spec.require_equal(minus.spec)
        wanted = (0, matrix.version, 0) if minus is None else (minus.id, matrix.version, minus.version)

        def current() -> Answers | None:
            made, held = matrix.estimators.get(bool(minus), ((-1, 0, 0), Held(None)))
            self._memory.touch(held)
            return held.value if made[0] == wanted[0] and made[1] >= wanted[1] and made[2] >= wanted[2] else None

        if (known := current()) and (answers := known.remembered(query)):
            return answers
        async with matrix.estimating:
            if known := current():
                return await self._answer(matrix.estimators[bool(minus)][1], lambda: known, query)
            total, version = await self.total(matrix)
            other, other_version = await self.total(minus) if minus and minus is not matrix else (total, version)

            def made() -> Answers:
                state = self._memory.read(total)
                return Answers(state - self._memory.read(other) if minus else state, version)

            matrix.estimators[bool(minus)] = (wanted[0], version, other_version), (held := Held[Answers](None))
            return await self._answer(held, made, query)

    async def _answer(self, held: Held[Answers], made: Callable[[], Answers], query: Query) -> list[Answer]:
        def answer() -> list[Answer]:
            answers = made()
            try:
                return answers.to(query)
            finally:
                self._memory.cache(held, answers)

        return await asyncio.get_running_loop().run_in_executor(self._threads, answer)

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
