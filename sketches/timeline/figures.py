"""What is listed of each window."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from sketches.answer import Answer
from sketches.arrays import Floats
from sketches.errors import Unanswerable
from sketches.estimators import Answers
from sketches.questions import Query, Schatten
from sketches.state import State
from sketches.timeline.scores import UNUSUAL, Levels, scores
from sketches.timeline.times import written


class Figures(NamedTuple):
    updates: int
    frobenius: Answer | None
    top: Answer | None
    """Each is None where the window cannot give it."""


def figures_of(state: State, answers: Answers | None = None) -> Figures:
    answers = answers or Answers(state, 0)
    frobenius = _answer(answers, 2)
    if frobenius is None and state.spec.traits.semidefinite:  # one window of a semidefinite total need not be so itself
        frobenius = _answer(Answers(replace(state, difference=True), 0), 2)
    return Figures(state.updates, frobenius, _answer(answers, math.inf))


def _answer(answers: Answers, p: float) -> Answer | None:
    with suppress(Unanswerable):
        return answers.to(Query(Schatten(p)))[0]
    return None


def listing(
    figures: Mapping[int, Figures], seconds: int, now: float, version: int, skip: int = 0
) -> list[dict[str, Any]]:
    """List the windows in order. The first `skip` are only history for the others' scores."""
    if not figures:
        return []

    def told(answer: Answer | None) -> dict[str, Any] | None:
        return answer.to_dict() | {"version": version} if answer else None

    levels = _levels(figures, seconds, now)
    windows = zip(figures.items(), scores(levels, seconds).tolist(), levels.complete.tolist(), strict=True)
    return [
        {
            "start": written(number * seconds),
            "end": written((number + 1) * seconds),
            "updates": own.updates,
            "frobenius": told(own.frobenius),
            "top": told(own.top),
            "score": None if math.isnan(score) else round(score, 2),
            "unusual": score > UNUSUAL,
            "complete": complete,
        }
        for (number, own), score, complete in islice(windows, skip, None)
    ]


def _levels(figures: Mapping[int, Figures], seconds: int, now: float) -> Levels:
    def column(answers: Iterable[Answer | None], end: str = "estimate") -> Floats:
        return np.array([getattr(answer, end) if answer else np.nan for answer in answers])

    numbers, (updates, norms, tops) = np.array(list(figures)), zip(*figures.values(), strict=True)
    complete = (numbers + 1) * seconds <= now
    return Levels(numbers, np.array(updates), column(norms), column(tops), column(tops, "lower"), complete)
