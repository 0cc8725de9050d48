"""A planned spec reaches the requested error."""

import numpy as np
import pytest

from schatten import Sketch
from schatten_sketches.estimators.planner import Goal, plan
from schatten_sketches.questions import KyFan, Query, Rank, Schatten
from schatten_sketches.spec import DEFAULT_MAX_BYTES
from tests.support.matrices import (
    diagonal,
    rotated,
)


@pytest.mark.parametrize(
    ("goal", "question"),
    [
        (Goal(3000, 3000, 0.15, p=4), Schatten(4)),
        (Goal(1500, 1500, 0.2, p=6), Schatten(6)),
        (Goal(3000, 3000, 0.2, p=3, kind="psd"), Schatten(3)),
        (Goal(20_000, 20_000, 0.1, p=4, kind="sparse"), Schatten(4)),
        (Goal(10**6, 20, 0.15, k=3), KyFan(3)),
        (Goal(10**6, 10**6, rank=50), Rank()),
    ],
    ids=str,
)
def test_a_planned_spec_reaches_the_requested_error(goal, question):
    found = plan(goal, DEFAULT_MAX_BYTES)
    assert found["bytes"] < 8 * goal.rows * goal.cols / 4
    full = goal.rank or min(goal.rows, goal.cols)
    for case in (diagonal(np.ones(full)), rotated(20, 20, np.ones(1)) if goal.kind == "general" else diagonal([1])):
        estimates = [
            case.sketch(**found["spec"] | {"seed": seed})._answers(Query(question))[0].estimate for seed in range(8)
        ]
        assert sum(abs(estimate / case.truth(question) - 1) <= goal.error for estimate in estimates) >= 7


def test_the_planner_knows_that_few_entries_are_exact():
    hard = {"rows": 10**9, "cols": 10**9, "p": 1}
    assert "give entries" in plan(Goal(**hard), DEFAULT_MAX_BYTES)["reason"]
    assert not plan(Goal(**hard, entries=50_000, error=0.001), DEFAULT_MAX_BYTES)["achievable"]
    (sketch := Sketch(**plan(Goal(**hard, entries=50_000), DEFAULT_MAX_BYTES)["spec"])).update(
        range(50_000), range(50_000)
    )
    assert (str(sketch.schatten(1)), sketch.spec["size"] < 400) == ("50000 (exact)", True)
