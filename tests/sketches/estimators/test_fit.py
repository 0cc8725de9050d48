"""The spectrum fit: its intervals hold, are sharp, and agree with each other."""

import math
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sketches.estimators.fit import bilinear
from sketches.questions import EffectiveRank, Entropy, KyFan, Query, Rank, Schatten, SpectralSum, StableRank
from tests.support.matrices import (
    FAMILIES,
    assert_unbiased_and_covered,
    diagonal,
    family,
    graph,
    holds,
    rotated,
)

approx = pytest.approx


QUESTIONS = [
    *map(Schatten, (0.5, 1, 2, 3, 4, 6)),
    *map(KyFan, (1, 10, 100)),
    Rank(),
    StableRank(),
    Entropy(),
    EffectiveRank(),
]


@pytest.mark.parametrize("name", FAMILIES)
def test_intervals_hold(name):
    """A seed's answers miss together. At 95%, three bad seeds of six would come once in 450 runs."""
    case = family(name, 128)
    questions = [*QUESTIONS, SpectralSum("huber", case.sigma[1]), Rank(tol=0.77 * case.sigma[2]), Rank(rtol=0.3)]
    sketches = [case.sketch(size=128, seed=seed) for seed in range(6)]
    for question in questions:
        assert sum(holds(s._answers(Query(question))[0], case.truth(question)) for s in sketches) >= 4, question
    top = np.r_[case.sigma, np.zeros(8)][:8]
    assert np.mean([list(map(holds, s.singular_values(8), top)) for s in sketches]) >= 0.85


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


def test_confidence_sets_the_level():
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


def test_one_sided_sketches():
    wide, tall = family("skewed graph", 256), rotated(3000, 40, 0.9 ** np.arange(40))
    answers = [
        wide.sketch(shape=(None, 512), size=(48, 512), seed=seed).schatten(4, method="cycles") for seed in range(40)
    ]
    assert_unbiased_and_covered(answers, wide.norm(4), 4, 0.25)
    sketch = tall.sketch(shape=(None, 40))
    assert [float(sketch.schatten(p)) for p in (0.5, 1, 3)] == approx([tall.norm(p) for p in (0.5, 1, 3)], rel=0.03)
    assert float(sketch.rank()) == 40
