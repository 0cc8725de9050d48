"""What is listed of each window."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sketches.answer import Answer
from sketches.errors import Unanswerable
from sketches.estimators import Answers
from sketches.questions import Query, Schatten
from sketches.state import State
from sketches.timeline.scores import UNUSUAL, scores
from sketches.timeline.times import written


class Figures(NamedTuple):
    updates: int
    frobenius: Answer | None
    top: Answer | None
    """Each is None where the window cannot give it."""


def figures_of(state: State) -> Figures:
    answers = Answers(state, 0)
    frobenius = _answer(answers, 2)
    if (
        frobenius is None and state.spec.kind == "psd"
    ):  # a window is a difference of totals, which may break the promise
        frobenius = _answer(Answers(replace(state, difference=True), 0), 2)
    return Figures(state.updates, frobenius, _answer(answers, math.inf))


def _answer(answers: Answers, p: float) -> Answer | None:
    with suppress(Unanswerable):
        return answers.to(Query(Schatten(p)))[0]
    return None


def listing(
    figures: Mapping[int, Figures], seconds: int, now: float, version: int, skip: int = 0
) -> list[dict[str, Any]]:
    """By window, in order. The first `skip` are only history for the others' scores."""
    if not figures:
        return []

    def column(answers: Any, end: str) -> Any:
        return np.array([getattr(answer, end) if answer else np.nan for answer in answers])

    def told(answer: Answer | None) -> dict[str, Any] | None:
        return answer.to_dict() | {"version": version} if answer else None

    numbers, (_, norms, tops) = np.array(list(figures)), zip(*figures.values(), strict=True)
    complete = (numbers + 1) * seconds <= now
    found = scores(
        numbers, seconds, column(norms, "estimate"), column(tops, "estimate"), column(tops, "lower"), complete
    )
    return [
        {
            "start": written(number * seconds),
            "end": written((number + 1) * seconds),
            "updates": own.updates,
            "frobenius": told(own.frobenius),
            "top": told(own.top),
            "score": None if math.isnan(score) else round(score, 2),
            "unusual": score > UNUSUAL,
            "complete": over,
        }
        for (number, own), score, over in list(zip(figures.items(), found.tolist(), complete.tolist(), strict=True))[
            skip:
        ]
    ]
