"""Answers to queries on a state. Every estimator is a pure function of a state, and does no I/O.

A matrix that is still held as its entries is answered by `entries`. A sketch is answered by `fit`, or for kind "sparse"
by `sampling`.
"""

import math
from dataclasses import replace
from functools import cache, cached_property, partial
from itertools import zip_longest
from typing import Any

import numpy as np

from schatten_sketches.answer import Answer, SingularVector
from schatten_sketches.batch import Updates
from schatten_sketches.errors import Unanswerable
from schatten_sketches.estimators import vectors
from schatten_sketches.estimators.entries.held import Held, held_in
from schatten_sketches.estimators.entries.small import SmallEstimator
from schatten_sketches.estimators.estimator import Estimator, larger_limit
from schatten_sketches.estimators.gram import centred
from schatten_sketches.estimators.hidden import Widened, in_sketch
from schatten_sketches.estimators.promises import require_answerable
from schatten_sketches.questions import Components, Query, Rank, Schatten, SingularValues, SingularVectors, Svd
from schatten_sketches.spec import Spec
from schatten_sketches.state import State
from schatten_sketches.state.precision import DOUBLE, rank_tolerance

MAX_CACHED = 256
FINER = 16  # the slower solver is worth it if the cells' rounding floor is this many times lower than the sketch's


class Answers:
    """Answers queries on one state, which must not change meanwhile, and caches the answers."""

    def __init__(self, state: State, version: int) -> None:
        self.state, self.version = state, version
        self.identity = object()
        """A token that identifies this object without keeping its state in memory."""
        self._answers: dict[Query, list[Any]] = {}

    def remembered(self, query: Query) -> list[Any] | None:
        return self._answers.get(query)

    def to(self, query: Query) -> list[Any]:
        """Return one `Answer`, or k of them, or k of `SingularVector`, or one `Factors`."""
        answers = self.remembered(query)
        if answers is None:
            answers = self._about_centred(query) if query.center else self._compute(query)
            self.remember(query, answers)
        return answers

    def _about_centred(self, query: Query) -> list[Any]:
        """Answer a query on the centred rows.

        Values were rounded before they were sent, so a rank's tolerance comes from the rows before centring.
        """
        return self._centred.to(self._with_tolerance(replace(query, center=False)))

    def _with_tolerance(self, query: Query) -> Query:
        """Give a rank query without a tolerance the default for the precision of the input.

        That is the smaller of two bounds on how far input rounding can lift a zero singular value. One counts only the
        low-precision batches. The other treats all batches as low-precision, but allows for the errors' random signs.
        """
        if query.question != Rank() or self.state.precision == DOUBLE:
            return query
        if_all_coarse = rank_tolerance(self.state.precision) * self._top(query)
        return replace(query, question=Rank(tol=min(self.state.noise, if_all_coarse)))

    def _top(self, query: Query) -> float:
        return self.to(replace(query, question=Schatten(math.inf), method=None))[0].estimate

    def _compute(self, query: Query) -> list[Any]:
        if isinstance(query.question, Svd):
            from schatten_sketches.estimators.factors import factors_of

            return [factors_of(self.state, query.question.k)]
        if query.question == Components(1):
            return self.to(replace(query, question=Rank()))
        require_answerable(self.state, query)
        estimator = self._by_sketch if query.method else self._by_default
        query = self._with_tolerance(query)
        question = query.question
        is_vectors = isinstance(question, SingularVectors)
        answers: list[Any] = self._vectors(query, estimator) if is_vectors else estimator.answer(query)
        if isinstance(question, Rank):
            threshold = question.threshold(self._top(query) if question.rtol else 0.0)
            tolerance = float(max(threshold, estimator.zero_below))
            answers = [replace(answer, tolerance=tolerance) for answer in answers]
        return answers if query.method else [self._with_max_entries_advice(answer) for answer in answers]

    def _with_max_entries_advice(self, answer: Any) -> Any:
        """Add to a wide answer's note the `max_entries` that would have kept the matrix exact, where that applies."""
        state = self.state
        if not answer.note or state.entries is not None or state.spec.traits.takes_rows or state.spec.keeps_every_entry:
            return answer
        if state.terms <= state.limit:  # it arrived as a sketch, for example from a file without entries
            return answer
        return replace(answer, note=f"{answer.note} Set from the start, {larger_limit(state)} have kept it exact.")

    @cached_property
    def _centred(self) -> "Answers":
        return Answers(centred(self.state), self.version)

    def remember(self, query: Query, answers: list[Any]) -> None:
        """Cache the answers to a query, which may have been computed in another process."""
        if isinstance(query.question, Svd):  # its arrays are large, and their owner may change them
            return
        if len(self._answers) >= (MAX_CACHED // 16 if isinstance(query.question, SingularVectors) else MAX_CACHED):
            self._answers.clear()
        self._answers[query] = answers

    def _vectors(self, query: Query, estimator: Estimator) -> list[SingularVector]:
        question = query.question
        assert isinstance(question, SingularVectors)
        of_values = replace(query, question=SingularValues(question.k))
        held = estimator.unwidened.answer(of_values)  # not widened, or one badly rounded cell would hide all keys
        count = max((j for j, value in enumerate(held, 1) if vectors.is_resolved(value)), default=0)
        pairs = estimator.vectors(count) if count else []
        padded = zip_longest(held, pairs, fillvalue=vectors.Pair())
        found = [vectors.listed(value, pair, question.limit, self.state) for value, pair in padded]  # type: ignore[arg-type]
        values = held if estimator.unwidened is estimator else estimator.answer(of_values)
        return [replace(vector, value=value) for vector, value in zip(found, values, strict=True)]

    @cached_property
    def _by_sketch(self) -> Estimator:
        from schatten_sketches.estimators.choice import of_sketch

        sketch = self.state.sketched()
        estimator = of_sketch(sketch, self.version)
        return Widened(estimator, sketch.most_rank, partial(in_sketch, sketch, estimator))

    @cached_property
    def _by_default(self) -> Estimator:
        state = self.state
        if not state.has_cells:
            return self._by_sketch
        held = held_in(state)
        is_plain = held.hidden is None and held.ceiling == math.inf and state.floor <= FINER * held.floor
        if state.entries is None and is_plain:
            return self._by_sketch.unwidened
        fallback = cache(partial(_of_entries, state, held, self.version))
        estimator = SmallEstimator.of(state, held, self.version, fallback)
        return Widened(estimator, state.most_rank, lambda: held.hidden) if held.hidden else estimator


def _of_entries(state: State, held: Held, version: int) -> Estimator:
    from schatten_sketches.estimators.choice import of_entries

    return of_entries(state, held, version)


def answer_or_refusal(query: Query, state: State) -> Answer | Unanswerable:
    try:
        return Answers(state, 0).to(query)[0]
    except Unanswerable as refusal:
        return Unanswerable(str(refusal))  # without its traceback, which holds the state


def compile_estimators() -> None:
    """Answer dummy queries, so that the first real ones do not wait for numba to compile or load its cache."""
    state, index = State.zero(Spec(size=64), limit=20_000), np.arange(10_000)
    state.absorb(Updates(index, index, 1.0 + index))
    Answers(state, 0).to(Query(Schatten(1), method="spectrum"))
    state.absorb(Updates(index, 0 * index, 1.0 + index))
    Answers(state, 0).to(Query(Schatten(math.inf)))
