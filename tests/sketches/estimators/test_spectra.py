"""Estimated spectra are smooth unless the matrix has a gap, and counts of components hold the truth."""

import numpy as np
import pytest

from schatten import InvalidInput, Sketch
from schatten_sketches.estimators.entries import estimator
from schatten_sketches.questions import Components
from schatten_sketches.questions.spectrum import Spectrum
from tests.support.matrices import WITH_A_GAP, WITH_HEAVY_KEYS, diagonal, family, graph, holds, known


def drops(sketch, count):
    return -np.diff(np.log(np.asarray(sketch.singular_values(count))))


@pytest.mark.parametrize("name", ["power law", "skewed graph", "ratings", "word pairs"])
def test_a_smooth_spectrum_gets_no_cliff(name):
    case = family(name, 256)
    for seed in range(3):
        sketch = case.sketch(size=256, seed=seed)
        assert 0 <= drops(sketch, 100)[15:].min() <= drops(sketch, 100)[15:].max() < 0.06
        assert np.abs(np.asarray(sketch.singular_values(100)) / case.sigma[:100] - 1).mean() < 0.06


@pytest.mark.parametrize("name", WITH_A_GAP)
def test_a_real_gap_is_kept_near_its_place(name):
    case = WITH_A_GAP[name](1024)
    real, found = -np.diff(np.log(case.sigma[:150])), drops(case.sketch(), 150)
    assert found.argmax() == pytest.approx(real.argmax(), rel=0.1)
    assert found.max() == pytest.approx(real.max(), rel=0.35)


def test_components_are_counted_exactly_with_ties_and_at_any_scale():
    for scale in (1, 1e-200, 0.1, 1e90):
        matrix = Sketch.of(scale * np.diag([2.0, 1, 1, 1, 1, 0]), layout="dense")
        answers = [matrix.components(share) for share in (1e-300, 0.5, 0.5001, 0.75, 0.999, 1)]
        assert [(one.lower, one.upper) for one in answers] == [(n, n) for n in (1, 1, 2, 3, 5, 5)]
    assert Sketch().components(0.5).upper == 0
    for share in (0, 1.5, 90, np.nan, "0.9", True):
        with pytest.raises(InvalidInput, match="share must be above 0 and at most 1"):
            matrix.components(share)


@pytest.mark.parametrize("seed", range(5))
def test_a_count_with_repeats_equals_that_of_the_values_one_by_one(seed):
    rng = np.random.default_rng(seed)
    spectrum, share = Spectrum.of(rng.lognormal(size=9), rng.integers(1, 50, 9).astype(float)), rng.random()
    energies = np.cumsum(spectrum.largest(500) ** 2)
    assert Components(share).of(spectrum) == 1 + np.searchsorted(energies, share * energies[-1])


@pytest.mark.parametrize("name", ["power law", "skewed graph", "two levels", "0/1, stable rank 3", "dense, rank k/8"])
@pytest.mark.parametrize("size", [8, 256])
def test_a_sketch_holds_the_count_of_components(name, size):
    case = family(name, 256)
    for seed in range(3):
        sketch = case.sketch(size=size, seed=seed)
        for share in (0.1, 0.5, 0.9):
            assert holds(answer := sketch.components(share), case.truth(Components(share))), answer
            assert answer.estimate % 1 == answer.lower % 1 == answer.upper % 1 == 0


def test_entries_past_the_dense_solver_hold_the_count_narrowly(monkeypatch):
    monkeypatch.setattr(estimator, "DENSE_SECONDS", 0)
    matrix = Sketch.of((case := graph(1500, 1200, 20_000, 2)).matrix)
    for share in (0.02, 0.3, 0.9):
        answer = matrix.components(share)
        assert (holds(answer, case.truth(Components(share))), answer.method) == (True, "lanczos")
        assert answer.upper <= 1.3 * answer.lower


def test_what_rounding_hides_widens_the_count():
    sketch = diagonal(np.ones(40)).sketch(size=64)
    for delta in (1e18, -1e18):
        sketch.update([0], [0], [delta])
    assert holds(sketch.components(0.5), 20)


@pytest.mark.parametrize("name", ["stars just over noise", "stars far over noise", "stars in a graph"])
def test_a_sketchs_weights_say_how_far_they_may_be_off(name):
    case = WITH_HEAVY_KEYS[name]()
    left = np.linalg.svd(case.matrix.toarray())[0][:, 0]
    vectors = [vector for seed in range(6) if (vector := case.sketch(size=256, seed=seed).singular_vectors()[0]).rows]
    assert vectors
    for vector in vectors:
        row, weight = vector.rows[0]
        assert abs(abs(weight) - abs(left[row])) <= vector.weight_error < 0.4
    assert Sketch.of(case.matrix).singular_vectors()[0].weight_error == 0


def test_a_vector_with_few_keys_says_why():
    left = np.r_[0.5, np.full(2999, (0.75 / 2999) ** 0.5)]
    (vector,) = known(np.outer(left, [1.0, 0.5])).sketch(size=64).singular_vectors()
    assert (len(vector.rows) < 2, vector.note[:25]) == (True, "Only these keys stand out")
