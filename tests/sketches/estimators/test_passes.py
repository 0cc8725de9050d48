"""Row order, and several passes."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

from schatten import InvalidInput, Unanswerable, multi_pass, row_order
from schatten_sketches.estimators.sampling import walks
from tests.support.matrices import (
    SPARSE,
    assert_unbiased_and_covered,
    diagonal,
    holds,
    rotated,
    torus_laplacian,
)

approx = pytest.approx


@pytest.mark.parametrize("p", [4, 6, 8, 10])
def test_row_order_is_unbiased_and_covered(p):
    case = SPARSE["uneven pairs"]
    answers = [row_order(case.matrix.tocsr(), p, size=384, seed=seed) for seed in range(20)]
    assert_unbiased_and_covered(answers, case.norm(p), p, 0.35)


@pytest.mark.parametrize(
    ("case", "p", "spec"),
    [
        (torus_laplacian(30), 6, {}),
        (torus_laplacian(30), 3, {"kind": "psd"}),
        (rotated(40, 30, np.array([5.0, 1])), 4, {}),
        (diagonal(np.r_[30, np.ones(3000)]), 4, {}),
    ],
)
def test_several_passes_are_unbiased_and_covered(case, p, spec):
    assert_unbiased_and_covered(
        [multi_pass(case.matrix, p, size=256, seed=seed, **spec) for seed in range(40)], case.norm(p), p, 0.2
    )


def test_several_passes_hold_less_than_a_word_for_each_row():
    class Identity:
        passes = 0

        def __iter__(self):
            self.passes += 1
            return ((index, index, 1) for start in range(0, 10**6, 5000) for index in [np.arange(start, start + 5000)])

    multi_pass(np.eye(4), 4)  # loads the compiled code
    tracemalloc.start()
    answer = multi_pass(source := Identity(), 4, size=512)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (source.passes, peak < 8 * 10**6 / 3, holds(answer, 10**1.5)) == (2, True, True)
    with pytest.raises(InvalidInput, match="only once"):
        multi_pass(iter(source), 4)


def test_row_order_refuses_in_the_users_own_terms(monkeypatch):
    monkeypatch.setattr(walks, "MAX_STEPS", -1)
    with pytest.raises(Unanswerable, match="for row order at p = 6") as refusal:
        row_order(sp.eye_array(100), 6)
    assert "sparse" not in str(refusal.value)


@pytest.mark.parametrize("p", [4, 6])
def test_row_order_keeps_within_what_the_rows_lengths_allow(p):
    for seed in range(5):
        answer = row_order(sp.csr_array(np.ones((1, 900))), p, size=128, seed=seed)
        assert (answer.lower, answer.estimate, answer.upper) == pytest.approx((30, 30, 30))
