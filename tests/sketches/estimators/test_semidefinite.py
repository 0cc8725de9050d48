"""Kind "psd", and what it shares with kind "rows"."""

import numpy as np
import pytest

from schatten import Sketch, Unanswerable
from schatten_sketches.questions import KyFan, Query, Rank, Schatten
from tests.support.matrices import (
    assert_unbiased_and_covered,
    diagonal,
    family,
    holds,
    known,
    sketch_only,
    torus_laplacian,
)


def test_psd_has_an_exact_nuclear_norm_and_unbiased_odd_moments():
    case = torus_laplacian(25)
    sketches = [case.sketch(kind="psd", size=128, seed=seed) for seed in range(40)]
    assert str(sketches[0].schatten(1)) == "2500 (exact)"
    assert_unbiased_and_covered([s.schatten(3, method="cycles") for s in sketches], case.norm(3), 3, 0.1)


@pytest.mark.parametrize(
    "name", ["torus Laplacian", "power law", "spike over a bulk", "permutation, k/16 rows", "equal correlations"]
)
@pytest.mark.parametrize("kind", ["psd", "rows"])
def test_intervals_of_kinds_psd_and_rows_cover_the_truth(kind, name):
    case, covered = family(name, 128), []
    for seed in range(5):
        sketch = sketch_only(kind=kind, size=128, seed=seed)
        (sketch.update if kind == "psd" else sketch.append_rows)(case.matrix)
        queries = [
            *map(Query, (Schatten(0.5), Schatten(1), Schatten(3), KyFan(1), KyFan(20), Rank())),
            Query(Schatten(3), method="embedding"),
        ]
        covered.append([holds(sketch._answers(query)[0], case.truth(query.question)) for query in queries])
    assert np.sum(covered, axis=0).min() >= 4


@pytest.mark.parametrize("shape", [None, (3, 3)])
@pytest.mark.parametrize("matrix", [np.diag([5, -1, 1]), np.triu(np.ones((3, 3)))])
def test_psd_refuses_an_indefinite_or_asymmetric_matrix(matrix, shape):
    with pytest.raises(Unanswerable, match=r'semidefinite.*"general"'):
        known(matrix).sketch(kind="psd", shape=shape, size=64).schatten(1)


@pytest.mark.parametrize("size", [64, 400])
def test_a_psd_difference_answers_only_even_p(size):
    one, other = (
        diagonal(d).sketch(kind="psd", size=size, shape=(400, 400))
        for d in (np.ones(400), np.r_[np.full(200, 3), np.ones(200) / 2])
    )
    change = Sketch.from_bytes((one - other).to_bytes())
    assert all(holds(change.schatten(p), (200 * 2**p + 200 / 2**p) ** (1 / p)) for p in (2, 4, 6))
    with pytest.raises(Unanswerable, match="even p"):
        change.schatten(1)
