"""Past what a sketch resolves: steady estimates, measured noise, and notes that suggest a size."""

import re

import numpy as np
import pytest
import scipy.sparse as sp

from schatten import Sketch
from schatten_sketches.estimators.fit.occupancy import capped_length
from schatten_sketches.kinds import kind_of
from tests.support.matrices import LARGE, copies, diagonal, family, holds, known

SIZE = 256


@pytest.mark.parametrize("name", ["Grid Laplacian", "Random graphs", "Ratings, tall", "repeated rows"])
def test_wide_estimates_are_near_the_truth_for_every_seed(name):
    case = LARGE[name](SIZE) if name in LARGE else copies(np.ones((20, 20)), 400)
    for sketch in (case.sketch(size=SIZE, seed=seed) for seed in range(4)):
        assert sketch.rank().note
        assert float(sketch.schatten(1)) == pytest.approx(case.norm(1), rel=0.25)
        assert 0.7 < float(sketch.rank()) / len(case.sigma) < 1.7


@pytest.mark.parametrize("cap", [3, 1000])
def test_the_rows_lengths_are_read_from_the_occupancy(cap, rng):
    lengths = rng.uniform(0.1, 1, 50_000)
    state = known(sp.kron(sp.diags_array(np.r_[lengths, 1e4]), [[0.6, 0.8]]), [1]).sketch()._state
    assert capped_length(kind_of(state.spec).parts(state.values).live_rows, cap) == pytest.approx(
        lengths.sum(), rel=0.15
    )


@pytest.mark.parametrize(
    ("case", "widest"),
    [
        (diagonal(np.ones(20_000)), 0.016),
        (diagonal(np.ones(40)), 0.03),
        (copies(np.ones((1, 40)), 1), 0.09),
        (family("skewed graph", SIZE), 0.05),
    ],
    ids=["flat", "few entries", "one short row", "a graph"],
)
def test_the_frobenius_interval_is_as_wide_as_each_matrix_needs(case, widest):
    sketches = [case.sketch(size=SIZE, seed=seed) for seed in range(100)]
    firm, loose = ([sketch.schatten(2, confidence=level) for sketch in sketches] for level in (0.95, 0.5))
    assert sum(holds(answer, case.norm(2)) for answer in firm) >= 91
    assert np.median([answer.upper / answer.lower for answer in firm]) < 1 + widest
    assert case.matrix.nnz < 100 or 40 <= sum(holds(answer, case.norm(2)) for answer in loose) <= 75


@pytest.mark.parametrize(
    ("case", "ask", "promise"),
    [
        (diagonal(1 / np.arange(1, 300)), Sketch.rank, "would count it"),
        (diagonal(np.ones(9000)), lambda sketch: sketch.ky_fan(1), "would hold every entry"),
        (diagonal(np.ones(500_000)), lambda sketch: sketch.schatten(4), "resolve it"),
        (LARGE["Each row 12 times"](SIZE), lambda sketch: sketch.schatten(1), "resolve it"),
    ],
)
def test_the_size_that_a_note_names_resolves_the_answer(case, ask, promise):
    size, rest = re.search(r"Size (\d+) ((?:should|would) .*)", ask(case.sketch(size=64)).note).groups()
    (larger := Sketch(size=int(size))).update(case.matrix)
    assert (promise in rest, ask(larger).note) == (True, None)


def test_a_note_says_when_no_size_would_do():
    sketch = diagonal(np.ones(20_000)).sketch(size=64)
    assert "would hold every entry" in sketch.rank().note
    sketch = sketch * 1
    sketch._state.updates = 10**9
    assert "No size" in sketch.rank().note


def test_a_count_above_a_tolerance_is_steady():
    sigma = np.arange(1, 20_001) ** -0.5
    counts = [float(diagonal(sigma).sketch(size=SIZE, seed=seed).rank(tol=sigma[30])) for seed in range(8)]
    assert counts == pytest.approx([30] * 8, rel=0.2)
