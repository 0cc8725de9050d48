"""Answers on the matrices as they are now."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

from service.matrix import Matrix, Snapshot, Sort
from service.memory import Held, Memory
from sketches import file
from sketches.answer import Answer, SingularVector
from sketches.errors import Unanswerable
from sketches.estimators import Answers, answer_or_refusal
from sketches.questions import Query
from sketches.state import State
from sketches.timeline.period import Period
from sketches.timeline.ranges import Range
from workers.fits import Fits
from workers.pool import Pool

THREADS = 2  # so no more states than these use are read into memory at once


class Versions(NamedTuple):
    """Of a matrix's total, and of the one that is subtracted from it."""

    own: int
    minus_id: int | None = None
    minus: int = 0

    def include(self, other: "Versions") -> bool:
        return self.minus_id == other.minus_id and self.own >= other.own and self.minus >= other.minus


@dataclass(frozen=True)
class Subject:
    """What a question is about."""

    matrix: Matrix
    minus: Matrix | None = None
    period: Period = field(default_factory=Period)

    def __post_init__(self) -> None:
        if self.minus:
            self.matrix.spec.require_equal(self.minus.spec)
        if self.period:
            for matrix in filter(None, (self.matrix, self.minus)):
                matrix.require_windows(next(iter(self.period.given())))

    @property
    def versions(self) -> Versions:
        own = self.matrix.version
        return Versions(own, self.minus.id, self.minus.version) if self.minus else Versions(own)


@dataclass(frozen=True)
class View:
    """A subject at one version."""

    own: Snapshot
    other: Snapshot | None
    range: Range | None
    identity: tuple[object, ...]
    """Equal for views of one subject that have the same state."""

    def stamped(self, answer: Any) -> Any:
        if isinstance(answer, SingularVector):
            return replace(answer, value=self.stamped(answer.value))
        return replace(answer, version=self.own.version, **(self.range.ends if self.range else {}))


class Questions:
    def __init__(self, memory: Memory, pool: Pool, fits: Fits) -> None:
        self._memory, self._pool, self._fits = memory, pool, fits
        self._threads = ThreadPoolExecutor(THREADS, "estimate")

    async def snapshot(self, matrix: Matrix) -> Snapshot:
        """With every batch acknowledged so far."""
        async with self._pool.drained([matrix.ledger]) as (version,):
            await matrix.trim()
            matrix.require_alive()
            return matrix.snapshot(version)

    async def view(self, subject: Subject) -> View:
        own, minus = await self.snapshot(subject.matrix), subject.minus
        other = None if minus is None else own if minus is subject.matrix else await self.snapshot(minus)
        if not (subject.period and own.timeline):
            versions = Versions(own.version, minus.id, other.version) if minus and other else Versions(own.version)
            return View(own, other, None, versions)
        part = Range.of(subject.period, time.time(), own.timeline, other.timeline if other else None)
        return View(own, other, part, (minus and minus.id, *part.identity))

    def _state(self, view: View) -> State:
        if view.range:
            return view.range.state()
        total = self._memory.read(view.own.total)
        return total - self._memory.read(view.other.total) if view.other else total

    async def export(self, subject: Subject, detail: file.Detail) -> tuple[bytes, int]:
        """The sketch file, and its version."""
        view = await self.view(subject)
        return await asyncio.to_thread(lambda: file.to_bytes(self._state(view), detail)), view.own.version

    async def ask(self, subject: Subject, query: Query) -> list[Any]:
        """Queries that wait together share one drain and one fit."""
        cached, wanted = subject.matrix.cached[Sort(bool(subject.minus), bool(subject.period))], subject.versions

        def of_the_total() -> Answers | None:
            """If they are no older than this question, no drain is needed."""
            if not (isinstance(cached.made_from, Versions) and cached.made_from.include(wanted)):
                return None
            self._memory.touch(cached.answers)
            return cached.answers.value

        if (known := of_the_total()) and (answers := known.remembered(query)):
            return answers
        async with cached.estimating:
            if known := of_the_total():
                return await self._answer(cached.answers, lambda: known, query)
            view = await self.view(subject)
            if cached.made_from != view.identity:
                cached.made_from, cached.answers = view.identity, Held(None)
            held = cached.answers
            answers = await self._answer(
                held, lambda: held.value or Answers(self._state(view), view.own.version), query
            )
            return list(map(view.stamped, answers))

    async def _answer(self, held: Held[Answers], made: Callable[[], Answers], query: Query) -> list[Any]:
        def answer() -> list[Any]:
            answers = made()
            try:
                return answers.to(query)
            finally:
                self._memory.cache(held, answers)

        return await asyncio.get_running_loop().run_in_executor(self._threads, answer)

    async def series(self, subject: Subject, query: Query) -> list[Answer]:
        view, found = await self.view(subject), dict[int, Answer]()
        assert view.range
        steps = view.range.steps(subject.period.step or 0)

        def note(place: int, answer: Answer | Unanswerable) -> None:
            if isinstance(answer, Unanswerable):
                raise Unanswerable("from {start} to {end}, {0}".format(answer, **steps[place].ends))
            found[place] = replace(view, range=steps[place]).stamped(answer)

        await self._fits.each(partial(answer_or_refusal, query), subject.matrix.spec, map(Range.state, steps), note)
        return [found[place] for place in range(len(steps))]

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
