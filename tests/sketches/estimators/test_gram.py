"""What follows from AᵀA of whole rows: distances, centring and novelty."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from schatten import InvalidInput, Sketch, Unanswerable
from tests.support.embeddings import WIDTH, Model, sketch_of, trace_distance

approx = pytest.approx


def test_the_gram_matrix_is_whole_past_one_band_of_columns(rng):
    rows = rng.integers(-5, 6, (20, 700))
    assert np.array_equal(sketch_of(rows).gram(), rows.T @ rows)


def test_changing_the_gram_matrix_leaves_the_sketch_alone():
    (sketch := sketch_of([[3, 4]])).gram()[:] = 0
    assert sketch.gram().trace() == 25


def test_both_distances_are_as_defined(rng):
    a, b, ridge = Model(rng).rows(), 3 * Model(rng).rows(30), 0.1 / WIDTH * np.eye(WIDTH)
    ratios = scipy.linalg.eigvalsh(*(x.T @ x / (x * x).sum() + ridge for x in (a, b)))
    for metric, truth in (("trace", trace_distance(a, b)), ("ratio", np.abs(np.log(ratios)).max())):
        answer = sketch_of(a).distance(sketch_of(b, seed=5, size=64), metric)
        assert answer.lower <= truth <= answer.upper < answer.lower + 1e-8


@given(st.integers(0, 2**32), st.floats(1e-30, 1e30), st.integers(1, 4), st.sampled_from(["trace", "ratio"]))
def test_distance_ignores_the_scale_and_the_number_of_rows(seed, scale, times, metric):
    rows = np.random.default_rng(seed).normal(size=(10, 6))
    assert sketch_of(rows).distance(sketch_of(np.tile(scale * rows, (times, 1))), metric) == 0


@pytest.mark.parametrize(
    ("other", "error", "cause"),
    [
        (Sketch((None, 2), kind="rows"), Unanswerable, "needs rows on both sides"),
        (sketch_of([[1, 1]]) - sketch_of([[0, 1]]) * 0.5 + sketch_of([[0, 0]]), Unanswerable, "taken back"),
        (sketch_of([[1, 1, 1]]), InvalidInput, "these have 2 and 3"),
        (Sketch((None, 5000), kind="rows"), InvalidInput, "with size 5000"),
        (Sketch(), InvalidInput, 'of kind "general"'),
        (np.eye(2), InvalidInput, "must be a Sketch"),
    ],
)
def test_a_refused_distance_says_why(other, error, cause):
    with pytest.raises(error, match=cause):
        sketch_of([[1, 0]]).distance(other)


def test_centring_follows_every_way_of_adding_rows(rng):
    a, b = rng.normal(5, 1, (2, 60, 8))
    mixed = sketch_of(a[:20]) + sketch_of(sp.csr_array(a[20:])) + 2 * sketch_of(b)
    mixed.append_rows(2 * b, sign=-1)
    for sketch in (mixed, Sketch.from_bytes(mixed.to_bytes()), sketch_of(np.r_[a, b]) - sketch_of(b)):
        assert sketch.gram(center=True) == approx(59 * np.cov(a.T))
        assert float(sketch.schatten(1, center=True)) == approx(np.linalg.norm(a - a.mean(axis=0), "nuc"))


def test_equal_rows_have_nothing_left_once_centred():
    assert sketch_of([[0.1, 0.7, 1e3]] * 1000).rank(center=True) == 0


def test_rows_without_their_sum_cannot_be_centred():
    old = Sketch.from_bytes(sketch_of([[1, 2], [3, 5]]).to_bytes("values"))
    for sketch in (old, old + sketch_of([[1, 1]]), sketch_of([[1, 1]]) + old):
        with pytest.raises(Unanswerable, match="without their sum"):
            sketch.rank(center=True)


def test_novelty_puts_the_new_topic_first(rng):
    rows = np.r_[(model := Model(rng)).rows(760), 0.01 * model.new_topic(40)]
    scores = sketch_of(np.r_[rows[:760], 100 * rows[760:]]).novelty(rows, sketch_of(model.rows(5000)))
    assert set(np.argsort(-scores)[:40]) == set(range(760, 800))
