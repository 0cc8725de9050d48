"""Answers from entries: exact where the blocks can be solved, and within their intervals where they cannot."""

import math
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.sparse.linalg import eigsh

from schatten import Sketch, Unanswerable
from schatten_sketches.estimators.entries import dense, estimator, pieces, quadrature
from schatten_sketches.questions import EffectiveRank, Entropy, KyFan, Query, Rank, Schatten, SpectralSum, StableRank
from tests.support.matrices import (
    FAMILIES,
    copies,
    family,
    graph,
    holds,
    known,
    product,
    ring,
    rotated,
    torus_laplacian,
)

QUESTIONS = [
    *map(Schatten, (0.5, 1, 2, 3, 4, 6, math.inf)),
    *map(KyFan, (1, 10, 100)),
    Rank(),
    Rank(rtol=0.31),
    StableRank(),
    Entropy(),
    EffectiveRank(),
    SpectralSum("huber", 1.5),
]


def held(matrix, **spec):
    (sketch := Sketch(**spec)).update(matrix)
    return sketch


def assert_exact(case, questions=QUESTIONS, within=1e-6):
    sketch = held(case.matrix)
    for question in questions:
        (answer,) = sketch._answers(Query(question))
        truth = pytest.approx(case.truth(question), rel=within, abs=1e-9)
        assert (answer.lower, answer.estimate, answer.upper) == (truth,) * 3, question
        assert answer.method in ("exact", "lanczos")


@pytest.mark.parametrize("name", FAMILIES)
def test_matrices_that_are_hard_to_sketch_are_exact_from_entries(name):
    assert_exact(family(name, 64))


@given(arrays(np.int8, st.tuples(st.integers(1, 7), st.integers(1, 7)), elements=st.sampled_from([0, 0, 1, 2, -2])))
def test_folding_and_splitting_keep_the_singular_values(a):
    values = held(sp.coo_array(a)).singular_values(min(a.shape))
    assert list(map(float, values)) == pytest.approx(np.linalg.svdvals(a.astype(float)), abs=1e-12)


def test_one_long_row_and_many_small_blocks_are_solved_exactly():
    star, pentagons = np.ones((1, 150_000)), copies(ring(5), 20_000)
    assert_exact(known(sp.block_diag([star, pentagons.matrix]), np.r_[math.sqrt(150_000), pentagons.sigma]))


@pytest.mark.parametrize("svd_work", [dense.SVD_WORK, 0], ids=["by SVD", "by the Gram matrix"])
def test_a_bad_condition_number_keeps_its_small_values(monkeypatch, svd_work):
    monkeypatch.setattr(dense, "SVD_WORK", svd_work)
    case = rotated(150, 120, np.geomspace(1, 1e-10, 100))
    assert_exact(case, [Rank(), Rank(tol=1.1e-9), Schatten(0.5), Schatten(1)], within=1e-5)


def ring_with_a_full_row(length):
    return known(np.r_[ring(length), np.ones((1, length))])


TOO_LARGE = {
    "repeated values": lambda: torus_laplacian(30),
    "a repeated top value": lambda: product(known(ring(3) - np.eye(3)), graph(300, 300, 3000, 2)),
    "a cluster": lambda: known(sp.eye_array(800) + 1e-4 * sp.csr_array(ring(800))),
    "one long row": lambda: ring_with_a_full_row(800),
    "a skewed graph": lambda: graph(1200, 900, 8000, 3),
    "six decades": lambda: known(sp.diags_array(np.geomspace(1, 1e-6, 800)) @ (ring(800) + 3 * np.eye(800))),
}


@pytest.fixture
def no_dense_solver(monkeypatch):
    monkeypatch.setattr(estimator, "DENSE_SECONDS", 0)
    monkeypatch.setattr(quadrature, "MAX_STEPS", 100)


@pytest.mark.usefixtures("no_dense_solver")
@pytest.mark.parametrize("name", TOO_LARGE)
def test_lanczos_intervals_hold(name):
    case = TOO_LARGE[name]()
    sketch = held(case.matrix)
    for question in QUESTIONS:
        assert holds(sketch._answers(Query(question, 0.999))[0], case.truth(question)), question
    assert all(map(holds, sketch.singular_values(12), case.sigma))
    for answer, width in ((sketch.schatten(1), 1.1), (sketch.ky_fan(10), 1.001)):
        assert answer.method == "lanczos"
        assert answer.upper < width * answer.lower


def test_top_values_and_even_norms_skip_the_full_spectrum(monkeypatch):
    case = graph(1200, 900, 8000, 3)
    monkeypatch.setattr(estimator, "folded", None)  # which the whole spectrum begins with
    assert_exact(case, [KyFan(10), StableRank(), *map(Schatten, (2, 4, 6, math.inf))])


@pytest.mark.parametrize(("terms", "powers"), [(estimator.PIECE_TERMS, (4, 6, 8, 10)), (50, (4,))])
def test_even_norms_from_sparse_products_are_exact(monkeypatch, terms, powers):
    monkeypatch.setattr(estimator, "PIECE_TERMS", terms)
    monkeypatch.setattr(estimator, "folded", None)
    assert_exact(graph(60, 40, 300, 2), map(Schatten, powers), within=1e-12)


@pytest.mark.parametrize("scale", [1e-300, 1e99])
def test_norms_from_entries_are_right_at_extreme_scales(scale):
    sketch = held(sp.diags_array([3 * scale, 4 * scale]))
    assert [float(sketch.schatten(p)) / scale for p in (1, 2, 4)] == pytest.approx([7, 5, 337**0.25])


def test_a_kind_refuses_the_same_questions_at_every_size():
    with pytest.raises(Unanswerable, match='"general"'):
        held(sp.eye_array(3), kind="sparse").schatten(1)
    with pytest.raises(Unanswerable, match="semidefinite"):
        held(sp.diags_array([5.0, -1, 1]), kind="psd").schatten(1)


def test_many_values_of_a_tall_matrix_need_no_array_of_its_height(rng, monkeypatch):
    monkeypatch.setattr(pieces, "WORDS", 1 << 16)
    rows = np.r_[np.arange(50_000), rng.integers(0, 50_000, 9000)]
    a = sp.coo_array((rng.normal(size=len(rows)), (rows, rng.integers(0, 3500, len(rows)))))
    (sketch := Sketch()).update(a)
    truth = np.sqrt(eigsh((a.T @ a).tocsr(), 40, return_eigenvectors=False)).sum()
    tracemalloc.start()
    try:
        answer, peak = sketch.ky_fan(40), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (answer.method, answer.estimate) == ("lanczos", pytest.approx(truth, rel=1e-6))
    assert peak < 8 * 50_000 * 40
