"""From a query to an answer: the part that every kind of sketch shares."""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from schatten_sketches.answer import WIDE, Answer
from schatten_sketches.errors import Unanswerable
from schatten_sketches.estimators.interval import Interval
from schatten_sketches.estimators.vectors import Pair
from schatten_sketches.questions import Query
from schatten_sketches.spec import MAX_ENTRIES
from schatten_sketches.state import State

ALL_ROUNDING = "All that is left is within the rounding of the updates; whole-number deltas cancel exactly."


def answer_of(interval: Interval, confidence: float, method: str, version: int, advice: Callable[[], str]) -> Answer:
    if not all(map(math.isfinite, interval)):
        raise Unanswerable("the answer, or the top of its interval, overflows a float: ask for a larger p")
    estimate, lower, upper = map(float, interval)
    lower, upper = min(lower, estimate), max(upper, estimate)
    note = advice() if upper > WIDE * lower and method != "exact" else None
    return Answer(estimate, lower, upper, float(confidence), method, version, note)


class Estimator:
    """One way to answer queries on one unchanging state."""

    def __init__(self, version: int) -> None:
        self.version = version

    def answer(self, query: Query) -> list[Answer]:
        with np.errstate(over="ignore", under="ignore"):
            method, intervals = self._intervals(query)
        advice = cache(partial(self._advice, query, method))
        return [answer_of(one, query.confidence, method, self.version, advice) for one in intervals]

    @property
    def zero_below(self) -> float:
        """Return the threshold up to which a singular value is treated as rounding error."""
        raise NotImplementedError

    @property
    def has_zeros(self) -> bool:
        """Return whether `zero_below` may have cut off any of the matrix's values."""
        return True

    @property
    def unwidened(self) -> "Estimator":
        """Return the estimator of the matrix as it is held, with no allowance for what rounding has hidden."""
        return self

    def vectors(self, k: int) -> list[Pair]:
        """Return the vectors of the k largest values, or of fewer.

        They hold only the keys for which there is evidence.
        """
        raise NotImplementedError

    def _intervals(self, query: Query) -> tuple[str, list[Interval]]:
        """Return the name of the method used, and what it found."""
        raise NotImplementedError

    def _advice(self, query: Query, method: str) -> str:
        raise NotImplementedError


def larger_limit(state: State) -> str:
    """Name the `max_entries` under which a sketch would still have its entries, as in "a max_entries of 900 would"."""
    if state.limit < state.terms <= MAX_ENTRIES:
        return f"a max_entries of {state.terms:,} would"
    return f"a max_entries of up to {MAX_ENTRIES:,} might"
