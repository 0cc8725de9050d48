"""The spectrum fit: its intervals hold, are sharp, and agree with each other."""

import math
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from schatten_sketches.estimators.fit import bilinear
from schatten_sketches.questions import EffectiveRank, Entropy, KyFan, Query, Rank, Schatten, SpectralSum, StableRank
from tests.support.matrices import (
    DENSE_AND_GRAPHS,
    LONE_ENTRIES,
    SPREAD_OUT_SPIKES,
    assert_unbiased_and_covered,
    diagonal,
    family,
    graph,
    holds,
    known,
    rotated,
)

pytestmark = pytest.mark.slow

approx = pytest.approx


QUESTIONS = [
    *map(Schatten, (0.5, 1, 2, 3, 4, 6)),
    *map(KyFan, (1, 10, 100)),
    Rank(),
    StableRank(),
    Entropy(),
    EffectiveRank(),
]


def misses(case, seed):
    """Return for each question, and for each of the top eight values, whether its 95% interval misses."""
    questions = [*QUESTIONS, SpectralSum("huber", case.sigma[1]), Rank(tol=0.77 * case.sigma[2]), Rank(rtol=0.3)]
    sketch = case.sketch(size=128, seed=seed)
    answers = [*(sketch._answers(Query(question))[0] for question in questions), *sketch.singular_values(8)]
    truths = [*map(case.truth, questions), *np.r_[case.sigma, np.zeros(8)][:8]]
    return [not holds(answer, truth) for answer, truth in zip(answers, truths, strict=True)]


@pytest.mark.parametrize("names", [LONE_ENTRIES | DENSE_AND_GRAPHS, SPREAD_OUT_SPIKES], ids=["varied", "spikes"])
def test_fitted_intervals_cover_the_truth(names):
    """The answers of one seed miss together, so each question is counted by itself, over 90 seeds.

    The seeds are dealt among the families. With at most 10 misses allowed, a question whose true coverage is 80% passes
    once in 50 runs, and one at 95% fails once in 180. No one family may miss on over a third of its seeds.
    """
    cases = [family(name, 128) for name in names]
    missed = np.array([misses(cases[seed % len(cases)], seed) for seed in range(90)])
    assert missed.sum(axis=0).max() <= 10, missed.sum(axis=0)
    for first, name in enumerate(names):
        assert missed[first :: len(cases)].mean(axis=0).max() <= 1 / 3, name


def test_the_top_value_of_random_zeros_and_ones_gets_all_the_width_that_its_noise_needs():
    """Hashing stretches σ₁ by 1 / √size, and only the entries' CountSketch is evidence of how much.

    That knows ‖A‖² to √(2 / 65,536), of which σ₁² is a 33rd. A count of misses would need hundreds of seeds to tell
    this width from one that is a fifth too narrow.
    """
    matrix = known(np.random.default_rng(0).random((2000, 2000)) < 1 / 33, sigma=[1])
    by_hashing, by_entries = 1024**-0.5, 33 * (2 / 65_536) ** 0.5 / 2
    needed = 2 * 1.96 * (by_hashing**-2 + by_entries**-2) ** -0.5
    answers = [matrix.sketch(size=1024, seed=seed).ky_fan(1) for seed in range(5)]
    assert needed < np.median([math.log(answer.upper / answer.lower) for answer in answers]) < 1.3 * needed


def test_a_flat_bulk_is_covered_under_a_spike_that_makes_no_gap():
    """With at most 5 misses in 60 seeds, a true coverage of 80% passes once in 80 runs."""
    case = family("equal correlations", 256)
    answers = [case.sketch(size=256, seed=seed).ky_fan(100) for seed in range(60)]
    assert sum(not holds(answer, case.sigma[:100].sum()) for answer in answers) <= 5


def test_intervals_are_sharp_on_a_skewed_graph():
    case = graph(1500, 1500, 40_000, 3)
    sketch = case.sketch()
    for answer, truth in [(sketch.schatten(p), case.norm(p)) for p in (1, 2, 4)] + [
        (sketch.ky_fan(10), case.sigma[:10].sum())
    ]:
        assert holds(answer, truth)
        assert answer.upper < 1.12 * answer.lower
        assert answer.note is None


@settings(max_examples=40)
@given(
    st.lists(st.tuples(st.floats(-4, 4), st.integers(1, 300)), min_size=1, max_size=4),
    st.sampled_from([4, 16, 64, 256, (32, 100)]),
    st.sampled_from([1, 2, 4]),
    st.integers(0, 9),
)
def test_answers_agree_with_each_other(levels, size, blocks, seed):
    sketch = diagonal(np.concatenate([np.full(n, 10**e) for e, n in levels])).sketch(
        size=size, blocks=blocks, seed=seed
    )
    norms = [sketch.schatten(p) for p in (0.3, 1, 1.01, 1.9999, 2, 2.0001, 3.7, 8, 60, math.inf)]
    sums = [sketch.ky_fan(k) for k in (1, 2, 3, 10, 11, 500, 2**62)]
    values = sketch.singular_values(5)
    for end in ("lower", "estimate", "upper"):
        for descending in (norms, sums[::-1], values):
            assert all(getattr(a, end) >= getattr(b, end) * (1 - 1e-12) for a, b in pairwise(descending))
        assert getattr(sums[0], end) == getattr(norms[-1], end) == getattr(values[0], end)
        assert getattr(sums[-1], end) == approx(getattr(norms[1], end))
    assert sum(map(float, values[:3])) == approx(float(sums[2]))


def test_a_higher_confidence_widens_the_interval_and_keeps_the_estimate():
    sketch = family("skewed graph", 128).sketch(size=128)
    answers = [sketch.schatten(3, confidence=c) for c in (0.5, 0.8, 0.95, 0.999)]
    assert all(b.lower < a.lower and a.upper < b.upper and a.estimate == b.estimate for a, b in pairwise(answers))


def test_a_failed_fit_falls_back_to_bounds_that_hold(monkeypatch):
    def fail(evidence):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(bilinear, "Fit", fail)
    for name in ("ramp", "spike over a bulk", "permutation, 30k rows"):
        case = family(name, 128)
        sketch = case.sketch(size=128)
        for question in QUESTIONS:
            (answer,) = sketch._answers(Query(question))
            assert holds(answer, case.truth(question))
            assert answer.method == "bounds"


def test_a_sketch_with_one_hashed_side_is_accurate():
    wide, tall = family("skewed graph", 256), rotated(3000, 40, 0.9 ** np.arange(40))
    answers = [
        wide.sketch(shape=(None, 512), size=(48, 512), seed=seed).schatten(4, method="cycles") for seed in range(40)
    ]
    assert_unbiased_and_covered(answers, wide.norm(4), 4, 0.25)
    sketch = tall.sketch(shape=(None, 40))
    assert [float(sketch.schatten(p)) for p in (0.5, 1, 3)] == approx([tall.norm(p) for p in (0.5, 1, 3)], rel=0.03)
    assert float(sketch.rank()) == 40
