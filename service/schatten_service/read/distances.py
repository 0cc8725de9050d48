"""How far the rows of one matrix, or of a range of it, lie from another's. The workers work it out."""

import time
from dataclasses import replace
from functools import partial

from schatten_service.matrices.matrix import Matrix
from schatten_service.matrices.memory import Memory, Paged
from schatten_service.read.questions import Questions
from schatten_sketches.answer import Answer
from schatten_sketches.errors import Unanswerable
from schatten_sketches.estimators.cost import distance_seconds
from schatten_sketches.estimators.gram import NO_ROWS, distance_or_refusal, farthest, require_comparable
from schatten_sketches.questions import Distance
from schatten_sketches.state import State
from schatten_sketches.steps import Steps, at_once
from schatten_sketches.timeline.period import Period
from schatten_sketches.timeline.ranges import Range
from schatten_workers.dispatch.estimates import Computation, RemoteEstimates


class Distances:
    def __init__(self, questions: Questions, memory: Memory, estimates: RemoteEstimates) -> None:
        self._questions, self._memory, self._estimates = questions, memory, estimates

    async def between(self, matrix: Matrix, other: Matrix, period: Period, question: Distance) -> list[Answer]:
        """Return one answer, or one for each step. With no offset, the other side is the other matrix's total."""
        require_comparable(matrix.spec, other.spec, "a distance")
        if period:
            matrix.require_windows(next(iter(period.given())))
        if period.offset:
            other.require_windows("offset")
        own = await self._questions.snapshot(matrix)
        theirs = own if other is matrix else await self._questions.snapshot(other)
        parts: list[Range | None] = [None]
        if period and own.timeline:
            whole = Range.of(period, time.time(), own.timeline, theirs.timeline if period.offset else None)
            parts = [*whole.steps(period.step)] if period.step else [whole]

        def sides(part: Range | None) -> list[Steps[State]]:
            one = part.own_sum() if part else self._read(own.total)
            return [one, part.other_sum() if part and part.minus else self._read(theirs.total)]

        def note(place: int, answer: Answer | Unanswerable | None) -> None:
            if answer is None and period.step:  # an empty step must not fail the whole series
                most = farthest(question, matrix.spec.sides[1].size)
                answer = Answer(0.0, 0.0, most, question.confidence, "bounds", note=f"{NO_ROWS.capitalize()}.")
            if not isinstance(answer, Answer):
                raise answer or Unanswerable(NO_ROWS)
            part = parts[place]
            found[place] = replace(answer, version=own.version, **(part.ends if part else {}))  # type: ignore[arg-type]

        found: dict[int, Answer] = {}
        # Rows of one whole width have the same values under any spec, so this matrix's serves for both.
        computation = Computation(partial(distance_or_refusal, question), distance_seconds, arity=2)
        await self._estimates.each(computation, matrix.spec, map(sides, parts), note)
        return [found[place] for place in range(len(parts))]

    def _read(self, total: Paged) -> Steps[State]:
        return at_once(partial(self._memory.read, total))
