"""From a state to answers. Every estimator is a pure function of a state, and does no I/O.

A matrix that is still its entries is answered by `entries`. A sketch is answered by `fit`, or for kind "sparse" by
`sampling`.
"""

from dataclasses import replace
from functools import cache, cached_property, partial
from itertools import zip_longest
from typing import Any

import numpy as np

from sketches.answer import Answer, SingularVector
from sketches.batch import Updates
from sketches.errors import Unanswerable
from sketches.estimators import vectors
from sketches.estimators.entries.small import SmallEstimator
from sketches.estimators.estimator import Estimator
from sketches.estimators.promises import require_answerable
from sketches.questions import Query, Schatten, SingularValues, SingularVectors
from sketches.spec import Spec
from sketches.state import State

REMEMBERED = 256


class Answers:
    """Answers queries on one state, which must not change meanwhile, and remembers the answers."""

    def __init__(self, state: State, version: int) -> None:
        self._state, self._version = state, version
        self._answers: dict[Query, list[Any]] = {}

    def remembered(self, query: Query) -> list[Any] | None:
        return self._answers.get(query)

    def to(self, query: Query) -> list[Any]:
        """One `Answer`; or k of them, or k of `SingularVector`."""
        if (answers := self.remembered(query)) is None:
            require_answerable(self._state, query)
            estimator = self._by_sketch if query.method else self._by_default
            is_vectors = isinstance(query.question, SingularVectors)
            answers = self._vectors(query, estimator) if is_vectors else estimator.answer(query)
            if len(self._answers) >= (REMEMBERED // 16 if is_vectors else REMEMBERED):
                self._answers.clear()
            self._answers[query] = answers
        return answers

    def _vectors(self, query: Query, estimator: Estimator) -> list[SingularVector]:
        question = query.question
        assert isinstance(question, SingularVectors)
        values = estimator.answer(replace(query, question=SingularValues(question.k)))
        count = max((j for j, value in enumerate(values, 1) if vectors.is_resolved(value)), default=0)
        pairs = estimator.vectors(count) if count else []
        padded = zip_longest(values, pairs, fillvalue=vectors.Pair())
        return [vectors.listed(value, pair, question.limit, self._state) for value, pair in padded]  # type: ignore[arg-type]

    @cached_property
    def _by_sketch(self) -> Estimator:
        from sketches.estimators.choice import of_sketch

        return of_sketch(self._state, self._version)

    @cached_property
    def _by_default(self) -> Estimator:
        if (entries := self._state.entries) is None:
            return self._by_sketch
        careful = cache(partial(_of_entries, self._state, entries, self._version))
        return SmallEstimator.of(self._state, entries, self._version, careful)


def _of_entries(state: State, entries: Updates, version: int) -> Estimator:
    from sketches.estimators.choice import of_entries

    return of_entries(state, entries, version)


def answer_or_refusal(query: Query, state: State) -> Answer | Unanswerable:
    try:
        return Answers(state, 0).to(query)[0]
    except Unanswerable as refusal:
        return Unanswerable(str(refusal))  # without its traceback, which holds the state


def compile_estimators() -> None:
    """Spares the first query the wait for the compiler and its cache, by answering one."""
    state, index = State.zero(Spec()), np.arange(10_000)
    state.absorb(Updates(index, index, 1.0 + index))
    Answers(state, 0).to(Query(Schatten(1), method="spectrum"))
