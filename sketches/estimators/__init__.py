"""From a state to answers. Every estimator is a pure function of a state, and does no I/O.

A matrix that is still its entries is answered by `entries`. A sketch is answered by `fit`, or for kind "sparse" by
`sampling`.
"""

from functools import cached_property

import numpy as np

from sketches.answer import Answer
from sketches.batch import Updates
from sketches.errors import Unanswerable
from sketches.estimators.entries.estimator import EntriesEstimator
from sketches.estimators.entries.semidefinite import looks_semidefinite
from sketches.estimators.estimator import Estimator
from sketches.estimators.fit.general import GeneralEstimator
from sketches.estimators.fit.semidefinite import LENIENCE, PsdDifferenceEstimator, PsdEstimator, RowsEstimator
from sketches.estimators.promises import require_answerable
from sketches.estimators.sampling.sparse import SparseEstimator
from sketches.questions import Query, Schatten
from sketches.spec import Spec
from sketches.state import State

REMEMBERED = 256


class Answers:
    """Answers queries on one state, which must not change meanwhile, and remembers the answers."""

    def __init__(self, state: State, version: int) -> None:
        self._state, self._version = state, version
        self._answers: dict[Query, list[Answer]] = {}

    def remembered(self, query: Query) -> list[Answer] | None:
        return self._answers.get(query)

    def to(self, query: Query) -> list[Answer]:
        """One answer, or k of them for the singular values."""
        if (answers := self.remembered(query)) is None:
            require_answerable(self._state, query)
            answers = (self._by_sketch if query.method else self._by_default).answer(query)
            if len(self._answers) >= REMEMBERED:
                self._answers.clear()
            self._answers[query] = answers
        return answers

    @cached_property
    def _by_sketch(self) -> Estimator:
        state = self._state.sketched()
        psd = PsdDifferenceEstimator if state.difference else PsdEstimator
        kinds = {"general": GeneralEstimator, "psd": psd, "sparse": SparseEstimator, "rows": RowsEstimator}
        return kinds[state.spec.kind](state, self._version)

    @cached_property
    def _by_default(self) -> Estimator:
        state = self._state
        if (entries := state.entries) is None:
            return self._by_sketch
        if state.spec.kind != "psd":
            return EntriesEstimator(state, entries, self._version)
        semidefinite = looks_semidefinite(entries, state.floor, LENIENCE, state.spec.seed)
        if not semidefinite:  # it is refused if its sketch would be, and otherwise answered as any matrix is
            assert isinstance(self._by_sketch, PsdEstimator)
            self._by_sketch.require_promise_kept()
        return EntriesEstimator(state, entries, self._version, semidefinite and not state.difference)


def answer_or_refusal(query: Query, state: State) -> Answer | Unanswerable:
    try:
        return Answers(state, 0).to(query)[0]
    except Unanswerable as refusal:
        return Unanswerable(str(refusal))  # without its traceback, which holds the state


def compile_estimators() -> None:
    """Spares the first query the wait for the compiler, its cache and fresh memory, by answering one."""
    state, index = State.zero(Spec()), np.arange(10_000)
    state.absorb(Updates(index, index, 1.0 + index))
    Answers(state, 0).to(Query(Schatten(1), method="spectrum"))
