"""The questions that each kind refuses.

They are the same for entries and for a sketch, so a matrix never loses an answer by growing.
"""

from schatten_sketches.errors import Unanswerable
from schatten_sketches.questions import Query, Schatten
from schatten_sketches.state import State

MAX_SPARSE_P = 16
SPARSE_POWERS = range(2, MAX_SPARSE_P + 1, 2)


def require_answerable(state: State, query: Query) -> None:
    question, traits = query.question, state.spec.traits
    even = isinstance(question, Schatten) and question.p % 2 == 0
    sampled = isinstance(question, Schatten) and question.p in SPARSE_POWERS
    if traits.sampled and (query.method or not sampled):
        raise Unanswerable(
            f'kind "sparse" answers only Schatten norms with even p up to {MAX_SPARSE_P}, by sampling: kind "general" '
            "answers every question"
        )
    if traits.semidefinite and state.difference and not (even and query.method in (None, "cycles")):
        raise Unanswerable(
            'a difference need not be semidefinite, so kind "psd" answers only Schatten norms with even p, by '
            'cycles: kind "general" answers every question'
        )
