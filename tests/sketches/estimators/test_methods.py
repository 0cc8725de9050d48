"""The methods that a query can force: cycles and the embedding."""

import math

import numpy as np
import pytest

from tests.support.matrices import FAMILIES, copies, family, holds, ring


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
def test_embedding_intervals_cover_the_truth(name):
    case = family(name, 128)
    sketch = case.sketch(size=128)
    assert all(holds(sketch.schatten(p, method="embedding"), case.norm(p)) for p in (1, 1.5, 2, 3, 8, math.inf))
