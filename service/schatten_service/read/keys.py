"""The questions that follow a finding: what did this key touch, and has it done this before?"""

from functools import partial
from typing import Any

from schatten_service.read.questions import Questions, Subject, View
from schatten_sketches.errors import InvalidInput
from schatten_sketches.steps import Steps
from schatten_sketches.timeline.one_key import Selection, entries_of, gathered, history_of, noted
from schatten_workers.threads import Turns


class KeyQuestions:
    def __init__(self, questions: Questions, turns: Turns) -> None:
        self._questions, self._turns = questions, turns

    async def entries(self, subject: Subject, selection: Selection, limit: int) -> dict[str, Any]:
        view = await self._questions.view(subject)
        return noted(await self._turns.finish(self._entries(view, selection, limit)))

    async def history(self, subject: Subject, selection: Selection) -> list[dict[str, Any]]:
        subject.matrix.require_windows("a key's history")
        if selection.count(None) != 1:
            raise InvalidInput("a history is of one key: give row or col, but not both")
        view = await self._questions.view(subject)
        assert view.own.timeline
        return await self._turns.finish(history_of(view.own.timeline, view.numbers, selection))

    def _entries(self, view: View, selection: Selection, limit: int) -> Steps[dict[str, Any]]:
        listed, timeline = partial(entries_of, selection=selection, limit=limit), view.own.timeline
        if timeline and len(view.numbers) == 1 and view.range:
            return listed(timeline.window(view.numbers[0]))
        state = yield from self._questions.state(view)
        if not timeline or state.entries is not None or state.spec.keeps_every_entry:
            return listed(state)
        total, whole = yield from gathered(timeline, view.numbers, selection)
        return listed(total, whole=whole and (view.range is not None or timeline.since is None))
