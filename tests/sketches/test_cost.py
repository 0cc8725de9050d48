"""The estimates of cost put each query in the right class."""

import math

import numpy as np
import pytest

from schatten_sketches.batch import Updates
from schatten_sketches.estimators.cost import query_seconds
from schatten_sketches.questions import KyFan, Query, Rank, Schatten
from schatten_sketches.spec import Spec
from schatten_sketches.state import State
from schatten_workers.answering import EXPENSIVE
from schatten_workers.threads import TURN


def scattered(count, side, spec=None):
    rng = np.random.default_rng(0)
    state = State.zero(spec or Spec())
    state.absorb(Updates(*rng.integers(0, side, (2, count)), rng.normal(size=count)))
    return state


@pytest.mark.parametrize(
    ("count", "side", "question", "expected"),
    [
        (100, 50, Schatten(1), "quick"),
        (9000, 3000, Schatten(math.inf), "thread"),
        (120_000, 40_000, Schatten(2), "quick"),
        (120_000, 40_000, Schatten(math.inf), "thread"),
        (120_000, 40_000, Schatten(4), "thread"),
        (120_000, 40_000, KyFan(5), "thread"),
        (120_000, 40_000, KyFan(400), "process"),
        (120_000, 40_000, Schatten(1), "process"),
        (30_000, 10_000, Rank(), "process"),
        (30_000, 10**9, Rank(), "thread"),  # every entry is a block of its own
        (120_000, 800, Rank(), "thread"),
        (1_000_000, 10**9, Schatten(2), "quick"),  # the rest are sketches
        (1_000_000, 10**9, Schatten(1), "thread"),
    ],
)
def test_a_query_is_put_in_the_class_of_its_real_cost(count, side, question, expected):
    seconds = query_seconds(Query(question), scattered(count, side))
    assert expected == ("quick" if seconds <= TURN else "thread" if seconds <= EXPENSIVE else "process")


def test_few_entries_of_a_large_semidefinite_matrix_may_need_its_sketch():
    assert query_seconds(Query(Schatten(1)), scattered(100, 10**6, Spec(kind="psd", size=4096))) > EXPENSIVE
