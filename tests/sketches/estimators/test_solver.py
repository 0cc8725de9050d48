import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls

from schatten_sketches.estimators.fit.solver import solve


@given(st.integers(0, 1000), st.integers(3, 12), st.integers(2, 30))
def test_the_solver_meets_the_optimality_conditions_of_both_its_problems(seed, m, n):
    rng = np.random.default_rng(seed)
    a, b, c = rng.random((n, m)), rng.normal(1, size=m), rng.normal(size=n)
    a /= np.linalg.norm(a, axis=1)[:, None]
    w = np.zeros(n)
    least = solve(a, b, np.zeros(n), 0.0, w)
    assert least == pytest.approx(nnls(a.T, b)[1] ** 2, abs=1e-9)

    c[0] = 1.0  # so that the budget binds
    misfit = solve(a, b, c, least + 1, w)
    assert misfit == pytest.approx(np.sum((w @ a - b) ** 2))
    assert w.min() >= 0
    assert misfit <= least + 1 + 1e-9
    if misfit > least + 0.999 and w.any():  # Karush–Kuhn–Tucker: μc is the gradient on the support, and below it off it
        gradient = a @ (w @ a - b)
        mu = gradient @ w / (c @ w)
        assert mu > 0
        assert np.all(mu * c <= gradient + 1e-6)
        assert mu * c[w > 0] == pytest.approx(gradient[w > 0], abs=1e-6)
