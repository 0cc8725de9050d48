"""The norms that are listed of each window."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from sketches.answer import Answer
from sketches.errors import Unanswerable
from sketches.estimators import Answers
from sketches.questions import Query, Schatten
from sketches.state import State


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
