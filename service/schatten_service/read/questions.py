"""Answers on the matrices as they are now."""

import asyncio
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

from schatten_service.matrices.matrix import Cached, Matrix, Snapshot, SubjectType
from schatten_service.matrices.memory import Held, Memory
from schatten_service.read.runner import Answering, Runner
from schatten_sketches.answer import Answer, SingularVector
from schatten_sketches.encoding import file
from schatten_sketches.errors import Unanswerable
from schatten_sketches.estimators import Answers, answer_or_refusal
from schatten_sketches.estimators.cost import READ_SECONDS, query_seconds
from schatten_sketches.factors import Factors
from schatten_sketches.questions import Query
from schatten_sketches.state import State
from schatten_sketches.steps import Steps, at_once
from schatten_sketches.timeline.period import Period
from schatten_sketches.timeline.ranges import Range
from schatten_workers.answering import EXPENSIVE
from schatten_workers.dispatch.estimates import Computation, RemoteEstimates
from schatten_workers.dispatch.pool import Pool
from schatten_workers.threads import TURN, Turns


class Versions(NamedTuple):
    """The version of a matrix's total, and that of the one which is subtracted from it."""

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

    @property
    def cached(self) -> Cached:
        return self.matrix.cached[SubjectType(bool(self.minus), bool(self.period))]


@dataclass(frozen=True)
class View:
    """A subject at one version."""

    own: Snapshot
    other: Snapshot | None
    range: Range | None
    identity: tuple[object, ...]
    """Equal for views of one subject that have the same state."""
    limit: int
    """The most entries that its sum may hold."""

    @property
    def numbers(self) -> list[int]:
        """List the windows that it covers."""
        assert self.own.timeline
        return self.own.timeline.within(self.range.span) if self.range else self.own.timeline.numbers

    def stamped(self, answer: Any) -> Any:
        if isinstance(answer, Factors):
            return answer
        if isinstance(answer, SingularVector):
            return replace(answer, value=self.stamped(answer.value))
        return replace(answer, version=self.own.version, **(self.range.ends if self.range else {}))


class _Source(NamedTuple):
    """Where the answers on a subject come from."""

    held: Held[Answers]
    """The place in which they are cached."""
    make: Callable[[], Steps[Answers]]
    stamped: Callable[[Any], Any]


class Questions:
    def __init__(self, memory: Memory, pool: Pool, estimates: RemoteEstimates, runner: Runner, turns: Turns) -> None:
        self._memory, self._pool, self._estimates = memory, pool, estimates
        self._runner, self._turns = runner, turns

    async def snapshot(self, matrix: Matrix) -> Snapshot:
        """Return the matrix with every batch acknowledged so far."""
        async with self._pool.drained(matrix.ledger) as version:
            await matrix.trim()
            matrix.ledger.require_open()
            return matrix.snapshot(version)

    async def view(self, subject: Subject) -> View:
        own, minus = await self.snapshot(subject.matrix), subject.minus
        other = None if minus is None else own if minus is subject.matrix else await self.snapshot(minus)
        if not (subject.period and own.timeline):
            versions = Versions(own.version, minus.id, other.version) if minus and other else Versions(own.version)
            return View(own, other, None, versions, subject.matrix.limit)
        part = Range.of(subject.period, time.time(), own.timeline, other.timeline if other else None)
        return View(own, other, part, (minus and minus.id, *part.identity), subject.matrix.limit)

    def state(self, view: View) -> Steps[State]:
        """Return the sum that a view stands for. It must not be changed."""
        if view.range:
            return (yield from view.range.state())
        total = self._memory.read(view.own.total).under(view.limit)
        return total - self._memory.read(view.other.total).under(view.limit) if view.other else total

    async def export(self, subject: Subject, detail: file.Detail) -> tuple[bytes, int]:
        """Return the sketch file, and its version."""
        view = await self.view(subject)
        with await self._room_for(subject):
            state = await self._turns.finish(self.state(view))
            data = await self._runner.in_thread(partial(file.to_bytes, state, detail), READ_SECONDS * state.nbytes)
        return data, view.own.version

    def remembered(self, subject: Subject, query: Query) -> list[Any] | None:
        """Return the cached answers for the current total, or None if there are none."""
        known = self._current(subject.cached, subject.versions)
        return known.remembered(query) if known else None

    async def ask(self, subject: Subject, query: Query) -> list[Any]:
        """Return the answers to a query. Queries that wait together share one drain and one fit."""
        wanted = subject.versions
        async with subject.cached.estimating:
            source = await self._source(subject, wanted)
            with await self._room_for(subject):
                found, seconds = await self._turns.finish(self._answer_if_quick(source, query))
            if found is not None:
                return list(map(source.stamped, found))
            if seconds <= EXPENSIVE:
                async with self._runner.reserved(seconds) as run:
                    with await self._room_for(subject):
                        return await self._answer_with(run, source, query)
        # A process has an estimator of its own, so other queries on this subject need not wait for it.
        del source  # no state is held during the wait, which may be long
        async with self._runner.reserved(seconds) as run:
            source = await self._source(subject, wanted)
            with await self._room_for(subject):
                return await self._answer_with(run, source, query)

    async def _room_for(self, subject: Subject) -> ExitStack:
        """Take the room for a sum, and for one of its terms or its encoding; and for any sum that is subtracted."""
        return await self._pool.workspace.room_for(subject.matrix.spec, 3 if subject.minus else 2)

    def _answer_if_quick(self, source: _Source, query: Query) -> Steps[tuple[list[Any] | None, float]]:
        """Return the answers, or None if they would take longer than a turn; and their estimated cost in seconds."""
        answers = yield from source.make()
        try:
            seconds = 0.0 if answers.remembered(query) else query_seconds(query, answers.state)
            return answers.to(query) if seconds <= TURN else None, seconds
        finally:
            self._memory.cache(source.held, answers)

    async def _answer_with(self, run: Answering, source: _Source, query: Query) -> list[Any]:
        answers = await self._turns.finish(source.make())
        try:
            found = answers.remembered(query) or await run(answers, query)
        finally:
            await asyncio.to_thread(self._memory.cache, source.held, answers)
        return list(map(source.stamped, found))

    def _current(self, cached: Cached, wanted: Versions) -> Answers | None:
        """Return the cached answers on a total without a drain, or None if they are evicted or older than `wanted`."""
        if not (isinstance(cached.made_from, Versions) and cached.made_from.include(wanted)):
            return None
        self._memory.touch(cached.answers)
        return cached.answers.value

    async def _source(self, subject: Subject, wanted: Versions) -> _Source:
        cached = subject.cached
        known = self._current(cached, wanted)
        if known:
            return _Source(cached.answers, partial(at_once, lambda: known), lambda answer: answer)
        view = await self.view(subject)
        if cached.made_from != view.identity:
            cached.made_from, cached.answers = view.identity, Held(None)
        held = cached.answers

        def make() -> Steps[Answers]:
            return held.value or Answers((yield from self.state(view)), view.own.version)

        return _Source(held, make, view.stamped)

    async def series(self, subject: Subject, query: Query) -> list[Answer]:
        view, found = await self.view(subject), dict[int, Answer]()
        assert view.range
        steps = view.range.steps(subject.period.step or 0)

        def note(place: int, answer: Answer | Unanswerable) -> None:
            if isinstance(answer, Unanswerable):
                raise Unanswerable("from {start} to {end}, {0}".format(answer, **steps[place].ends))
            found[place] = replace(view, range=steps[place]).stamped(answer)

        computation = Computation(partial(answer_or_refusal, query), partial(query_seconds, query))
        await self._estimates.each(computation, subject.matrix.spec, ([step.state()] for step in steps), note)
        return [found[place] for place in range(len(steps))]
