"""Row order, and several passes."""

import io
import json
import tracemalloc

import numpy as np
import pytest

from schatten import InvalidInput, multi_pass, row_order
from tests.support.matrices import (
    SPARSE,
    assert_unbiased_and_covered,
    diagonal,
    holds,
    rotated,
    torus_laplacian,
)
from tests.support.processes import run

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


def test_the_two_flags(tmp_path):
    case, path = torus_laplacian(20), tmp_path / "torus.txt"
    entries = case.matrix.tocsr().tocoo()
    np.savetxt(text := io.StringIO(), np.c_[entries.row, entries.col, entries.data], fmt="%d")
    for flag in ("--multi-pass", "--row-order"):
        answers = json.loads(
            run("schatten", "estimate", "-", flag, "--p", 4, "--p", 6, "--json", input=text.getvalue()).stdout
        )
        assert [answers["schatten"][p]["estimate"] for p in "46"] == approx([case.norm(4), case.norm(6)], rel=0.02)
    path.write_text(text.getvalue() + "3 3 1\n")
    assert "torus.txt: update 2001 is in row 3" in run("schatten", "estimate", path, "--row-order").stderr
