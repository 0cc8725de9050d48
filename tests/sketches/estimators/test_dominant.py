"""The quick solver for σ₁ is right, or leaves the matrix to the general one."""

import numpy as np
import pytest
from scipy import sparse

from schatten import Sketch
from schatten_sketches.estimators.entries import leading


def skewed(rng, power, signed=False):
    rows, cols = (700 * rng.random((2, 30_000)) ** power).astype(int)
    return sparse.coo_array((rng.choice([1.0, -1.0 if signed else 2.0], len(rows)), (rows, cols)), (700, 700)).tocsr()


def sketch_of(a, order=slice(None)):
    entries, sketch = a.tocoo(), Sketch()
    sketch.update(*(column[order] for column in (entries.row.astype(np.int64) << 40, entries.col, entries.data)))
    return sketch


@pytest.mark.parametrize(("power", "method"), [(4, "exact"), (1.5, "lanczos")])
def test_the_value_and_its_vectors_need_no_general_solver_and_no_order(rng, monkeypatch, power, method):
    monkeypatch.delattr(leading, "by_lanczos")
    a = skewed(rng, power)
    left, values, right = np.linalg.svd(a.toarray())
    (vector,), (again,) = (sketch_of(a, order).singular_vectors(1, 3) for order in (slice(None), slice(None, None, -1)))
    assert (vector.value.method, vector.value.estimate) == (method, pytest.approx(values[0], rel=1e-13))
    assert [weight for _, weight in vector.rows] == pytest.approx(np.sort(abs(left[:, 0]))[:-4:-1], rel=1e-9)
    assert [key for key, _ in vector.cols] == np.argsort(-abs(right[0]))[:3].tolist()
    assert (vector.value.estimate, vector.rows) == (again.value.estimate, again.rows)


@pytest.mark.parametrize("hidden", [0.999, 1, 1.001, 3])
def test_a_value_whose_vector_is_orthogonal_to_the_start_is_not_missed(rng, hidden):
    a = skewed(rng, 4)
    top, signs = np.linalg.norm(a.toarray(), 2), np.resize([1.0, -1.0], 256)
    found = sketch_of(sparse.block_diag([a, np.outer(signs, signs) * hidden * top / 256])).schatten(np.inf)
    assert found.estimate == pytest.approx(max(hidden, 1) * top, rel=1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_the_interval_holds_on_any_signs_and_skew(seed):
    rng = np.random.default_rng(seed)
    a = skewed(rng, rng.uniform(1, 5), signed=seed % 2)
    found, true = sketch_of(a).schatten(np.inf), np.linalg.norm(a.toarray(), 2)
    assert found.lower * (1 - 1e-13) <= true <= found.upper * (1 + 1e-13) <= true * (1 + 1e-8)
