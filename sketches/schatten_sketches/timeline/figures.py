"""The summary statistics that are listed for each window."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from schatten_sketches.answer import Answer
from schatten_sketches.errors import Unanswerable
from schatten_sketches.estimators import Answers
from schatten_sketches.questions import EffectiveRank, Query, Question, Schatten
from schatten_sketches.state import State


class Figures(NamedTuple):
    updates: int
    frobenius: Answer | None
    top: Answer | None
    effective_rank: Answer | None = None
    """Only for whole rows. Each of the three answers is None if the window cannot give it."""


def figures_of(state: State, answers: Answers | None = None) -> Figures:
    answers = answers or Answers(state, 0)
    frobenius = _answer(answers, Schatten(2))
    if frobenius is None and state.spec.traits.semidefinite:  # one window of a semidefinite total need not be so itself
        frobenius = _answer(Answers(replace(state, difference=True), 0), Schatten(2))
    rank = _answer(answers, EffectiveRank()) if state.spec.traits.takes_rows else None
    return Figures(state.updates, frobenius, _answer(answers, Schatten(math.inf)), rank)


def _answer(answers: Answers, question: Question) -> Answer | None:
    with suppress(Unanswerable):
        return answers.to(Query(question))[0]
    return None
