"""Kind "sparse"."""

import numpy as np
import pytest
import scipy.sparse as sp

from schatten import Sketch, Unanswerable, row_order
from tests.support.matrices import (
    PAIR,
    SPARSE,
    assert_unbiased_and_covered,
    diagonal,
    holds,
    known,
    product,
    torus_laplacian,
)

approx = pytest.approx


@pytest.mark.parametrize("name", SPARSE)
def test_sparse_is_unbiased_and_covered(name):
    sketches = [SPARSE[name].sketch(kind="sparse", size=384, seed=seed) for seed in range(40)]
    for p in (2, 4, 6):
        assert_unbiased_and_covered([s.schatten(p) for s in sketches], SPARSE[name].norm(p), p, 0.25)


def test_sparse_keeps_heavy_rows_and_forgets_deleted_ones(rng):
    case = product(diagonal(np.r_[90, 70, np.ones(20_000)]), PAIR)
    for seed in range(5):
        sketch = case.sketch(kind="sparse", size=256, seed=seed)
        rows, cols = rng.integers(0, 2**63, (2, 50_000))
        for delta in (1000.5, -1000.5):
            sketch.update(rows, cols, delta)
        assert holds(answer := sketch.schatten(6), case.norm(6))
        assert float(answer) == approx(case.norm(6), rel=0.06)


@pytest.mark.parametrize("bulk", [0, 20_000])
def test_sparse_allows_for_a_hub_that_it_missed(bulk):
    case = known(sp.block_diag([np.ones((1, 30_000)), sp.eye_array(bulk)]), np.r_[30_000**0.5, np.ones(bulk)])
    answers = [case.sketch(kind="sparse", size=256, seed=seed).schatten(4) for seed in range(5)]
    assert all(holds(answer, case.norm(4)) and '"general"' in answer.note for answer in answers)


def test_sparse_recovers_a_small_matrix_and_says_what_it_cannot_answer():
    case = torus_laplacian(6)
    sketch = case.sketch(kind="sparse", size=256)
    assert [float(sketch.schatten(p)) for p in (2, 4, 8)] == approx([case.norm(p) for p in (2, 4, 8)])
    assert (sketch - sketch).schatten(4).upper == 0
    for ask in (sketch.rank, lambda: sketch.schatten(3), lambda: sketch.ky_fan(2)):
        with pytest.raises(Unanswerable, match='"general"'):
            ask()


def by_kind(matrix, p, **spec):
    (sketch := Sketch(kind="sparse", **spec)).update(matrix)
    return sketch.schatten(p)


@pytest.mark.parametrize("estimate", [by_kind, row_order])
def test_a_dense_block_in_a_sparse_matrix_widens_the_interval(estimate):
    case = known(sp.block_diag([1 - np.eye(90), sp.eye_array(40_000)]), np.r_[89, np.ones(40_089)])
    answers = [estimate(case.matrix, 6, size=256, seed=seed) for seed in range(10)]
    assert sum(holds(answer, case.norm(6)) for answer in answers) >= 9
    assert sum("far longer" in (answer.note or "") for answer in answers) >= 7
