"""Each question on a matrix that is kept whole, against its formula; and the refusals."""

import math

import numpy as np
import pytest

from schatten import InvalidInput, Unanswerable
from schatten_sketches.questions.functions import FUNCTIONS
from tests.support.matrices import diagonal, rotated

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
def test_spectral_sums_match_their_formulas_and_do_not_overflow(f):
    alpha = 0.25 if FUNCTIONS[f].shrinker else None
    assert float(diagonal([1, 7]).sketch(shape=(2, 2)).spectral_sum(f, 2, alpha)) == approx(TEXTBOOK[f])
    assert math.isfinite(diagonal([1e99, 1e90]).sketch(shape=(2, 2)).spectral_sum(f, 1e-99, alpha).upper)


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
def test_a_refused_question_says_why(ask, error, word):
    with pytest.raises(error, match=word):
        ask(diagonal(np.ones(20)).sketch(size=64))
