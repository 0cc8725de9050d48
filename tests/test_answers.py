"""Answers against known spectra: exact where the matrix fits, covered and consistent where it does not."""

import math
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from schatten import Answer, InvalidInput, Sketch, Unanswerable
from sketches.estimators.fit import bilinear
from sketches.functions import FUNCTIONS
from sketches.questions import EffectiveRank, Entropy, KyFan, Query, Rank, Schatten, SpectralSum, StableRank
from tests.matrices import FAMILIES, copies, diagonal, family, graph, holds, ring, rotated, sketch_only, stream

approx = pytest.approx


def test_a_matrix_that_fits_is_exact():
    sigma = np.array([12.0, 4, 3])
    sketch = rotated(20, 30, sigma).sketch(shape=(20, 30))
    q = sigma**2 / 169
    for answer, truth in [
        (sketch.schatten(1), 19),
        (sketch.schatten(2), 13),
        (sketch.schatten(0.5), np.sqrt(sigma).sum() ** 2),
        (sketch.schatten(math.inf), 12),
        (sketch.ky_fan(2), 16),
        (sketch.ky_fan(99), 19),
        (sketch.rank(), 3),
        (sketch.rank(tol=3.5), 2),
        (sketch.rank(rtol=0.5), 1),
        (sketch.stable_rank(), 169 / 144),
        (sketch.entropy(), -q @ np.log(q)),
        (sketch.effective_rank(), np.prod((sigma / 19) ** (-sigma / 19))),
        *zip(sketch.singular_values(4), [12, 4, 3, 0], strict=True),
    ]:
        assert (answer.lower, float(answer), answer.upper) == approx((truth,) * 3, rel=1e-6, abs=1e-11)
        assert answer.method == "exact"


def shrunk(y, alpha):
    x = math.sqrt((y * y - alpha - 1 + math.sqrt((y * y - alpha - 1) ** 2 - 4 * alpha)) / 2)
    return x, math.sqrt((y * y - alpha - 1) ** 2 - 4 * alpha) / y, (x**4 - alpha - alpha**0.5 * x * y) / (x * x * y)


TEXTBOOK = {  # at σ = 1 and 7, with c = 2 and alpha = 0.25
    "huber": 1 / 2 + 2 * (7 - 1),
    "tukey": 4 / 6 * (1 - 0.75**3) + 4 / 6,
    "cauchy": 2 * math.log(1.25 * 13.25),
    "welsch": 2 * (2 - math.exp(-0.25) - math.exp(-12.25)),
    "fair": 4 * (4 - math.log(1.5 * 4.5)),
    "geman-mcclure": 0.5 / 1.25 + 24.5 / 13.25,
    "l1-l2": 8 * (math.sqrt(1.125) + math.sqrt(7.125) - 2),
    "shrink-operator": 2 * shrunk(3.5, 0.25)[0],
    "shrink-frobenius": 2 * shrunk(3.5, 0.25)[1],
    "shrink-nuclear": 2 * shrunk(3.5, 0.25)[2],
}


@pytest.mark.parametrize("f", FUNCTIONS)
def test_spectral_sums(f):
    alpha = 0.25 if FUNCTIONS[f].shrinker else None
    assert float(diagonal([1, 7]).sketch(shape=(2, 2)).spectral_sum(f, 2, alpha)) == approx(TEXTBOOK[f])
    assert math.isfinite(diagonal([1e99, 1e90]).sketch(shape=(2, 2)).spectral_sum(f, 1e-99, alpha).upper)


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


def test_low_rank_is_found_exactly(rng):
    a = rng.normal(size=(300, 23)) @ rng.normal(size=(23, 400))
    sketch = sketch_only(size=128)
    sketch.update(np.repeat(rng.integers(0, 2**63, 300), 400), np.tile(rng.integers(0, 2**63, 400), 300), a.ravel())
    assert sketch.rank() == Answer(23, 23, 23, 0.95, "rank", 1)


def test_one_block_allows_for_collisions():
    ranks = [diagonal(np.ones(25)).sketch(size=256, blocks=1, seed=seed).rank() for seed in range(20)]
    assert min(rank.lower for rank in ranks) < 25
    assert sum(holds(rank, 25) for rank in ranks) >= 18


def test_a_saturated_rank_is_wide_and_says_why():
    rank = diagonal(np.ones(5000)).sketch(size=128).rank()
    assert rank.lower < 5000 < rank.upper < 6500
    assert "size" in rank.note


@pytest.mark.parametrize("form", [Sketch, sketch_only])
@pytest.mark.parametrize("shape", [(3, 3), None])
def test_rounding_is_not_rank(form, shape):
    sketch = form(shape=shape, size=64)
    assert [sketch.schatten(1).upper, sketch.entropy().upper, sketch.effective_rank().upper] == [0, 0, 0]
    sketch.update([1] * 3, [2] * 3, [0.1, 0.2, -0.3])
    assert (sketch.rank().upper, sketch.schatten(1).estimate, sketch.stable_rank().upper) == (0, 0, 0)
    sketch.update(np.zeros(10**6, int), 0, 0.1)  # the sum drifts by far more than eps times the mass
    sketch.update(0, 0, -(10**5))
    assert sketch.rank().upper == 0


@pytest.mark.parametrize("form", [Sketch, sketch_only])
def test_a_value_lost_to_rounding_stays_in_the_interval(form):
    sketch = form(shape=(2, 2))
    sketch.update([0] * 3, [0] * 3, [1e20, 1, -1e20])
    assert holds(sketch.schatten(1), 1)


def test_a_matrix_that_is_nearly_all_cancelled(rng):
    rows, cols, _ = stream(200_000, rng)
    noise, case = 1000 * rng.random(len(rows)), rotated(60, 60, np.linspace(1, 2, 10))
    sketch = case.sketch(size=128)
    sketch.update(rows, cols, noise)
    sketch.update(rows[::-1], cols[::-1], -noise[::-1])
    assert (sketch.rank().lower, sketch.rank().upper) == (10, 10)
    assert holds(sketch.schatten(1), 15)


@pytest.mark.parametrize("scale", [1e-300, 1e-80, 1e99])
def test_extreme_scales(scale):
    sketch = diagonal([3 * scale, 4 * scale]).sketch(size=128)
    assert float(sketch.schatten(2)) == approx(5 * scale, rel=0.05, abs=0)
    assert float(sketch.schatten(4, method="cycles")) == approx(337**0.25 * scale, rel=0.1, abs=0)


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


@pytest.mark.parametrize(
    ("p", "spec"),
    [(2, {}), (4, {}), (6, {}), (8, {"size": 256}), (6, {"blocks": 8}), (4, {"shape": (None, 90), "size": (32, 90)})],
)
def test_cycles_are_unbiased_and_covered(p, spec):
    case = copies(ring(3), 30)
    answers = [case.sketch(**{"size": 64} | spec, seed=seed).schatten(p, method="cycles") for seed in range(100)]
    ratios = [(float(answer) / case.norm(p)) ** p for answer in answers]
    assert abs(np.mean(ratios) - 1) < 3.5 * np.std(ratios) / 10 < 0.25
    assert sum(holds(answer, case.norm(p)) for answer in answers) >= 90


@pytest.mark.parametrize("name", FAMILIES)
def test_the_embedding_holds(name):
    case = family(name, 128)
    sketch = case.sketch(size=128)
    assert all(holds(sketch.schatten(p, method="embedding"), case.norm(p)) for p in (1, 1.5, 2, 3, 8, math.inf))


@pytest.mark.parametrize(
    ("ask", "error", "word"),
    [
        (lambda s: s.schatten(0), InvalidInput, "p must"),
        (lambda s: s.schatten(math.nan), InvalidInput, "p must"),
        (lambda s: s.ky_fan(1.5), InvalidInput, "k must"),
        (lambda s: s.rank(1, 1), InvalidInput, "not both"),
        (lambda s: s.entropy(confidence=95), InvalidInput, "confidence"),
        (lambda s: s.spectral_sum("hubert"), InvalidInput, "huber"),
        (lambda s: s.schatten(1e-3), Unanswerable, "overflows"),
        (lambda s: s.schatten(3, method="cycles"), Unanswerable, "even"),
        (lambda s: s.schatten(math.inf, method="cycles"), Unanswerable, "even"),
        (lambda s: s.schatten(10, method="cycles"), Unanswerable, "5 blocks"),
        (lambda s: s.schatten(0.5, method="embedding"), Unanswerable, "p ≥ 1"),
    ],
)
def test_a_refusal_says_why(ask, error, word):
    with pytest.raises(error, match=word):
        ask(diagonal(np.ones(20)).sketch(size=64))


@pytest.mark.parametrize(
    ("numbers", "text"),
    [
        ((103.4123, 97.1234, 109.0456), "103 (95% interval 97 to 110, spectrum)"),
        ((1.23456, 1.23111, 1.23789), "1.235 (95% interval 1.231 to 1.238, spectrum)"),
        ((3.21e-9, 0, 7.77e-9), "0 to 7.8e-09 (95% interval, spectrum; estimate 3.2e-09)"),
        ((2379, 1023, 2455), "1000 to 2500 (95% interval, spectrum; estimate 2400)"),
    ],
)
def test_an_answer_prints_the_digits_it_has_and_a_wide_interval_first(numbers, text):
    answer = Answer(*numbers, 0.95, "spectrum", note="<wide>" if "estimate" in text else None)
    assert str(answer) == text
    assert ("&lt;wide&gt;" in answer._repr_html_()) == bool(answer.note)
