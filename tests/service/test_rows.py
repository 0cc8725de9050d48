"""Kind "rows", through the service."""

import numpy as np
import pytest
import scipy.sparse as sp

from schatten import Sketch, Unanswerable
from tests.support.matrices import holds
from tests.support.processes import problem

approx = pytest.approx


@pytest.mark.parametrize("shape", [(None, 40), None])
def test_rows_in_every_form_give_one_sketch(service, shape, rng, tmp_path):
    a = rng.integers(-3, 4, (300, 40)) * (rng.random((300, 40)) < 0.2) + np.eye(300, 40, k=-1, dtype=int) * 9
    a[:, 0] = 1
    np.save(tmp_path / "a.npy", a)
    np.savetxt(tmp_path / "a.txt", np.c_[*a.nonzero(), a[a != 0]], fmt="%d")
    listed = [{"indices": [*row.nonzero()[0], 3, 3], "values": [*row[row != 0], 1, -1]} for row in a]
    expected = Sketch(shape, 64, kind="rows")
    expected.append_rows(a)
    for source in (a, a.tolist(), listed, sp.coo_array(a), tmp_path / "a.npy", tmp_path / "a.txt"):
        matrix = service.create(**expected.spec)
        assert matrix.append_rows(source) == 300
        assert np.array_equal(matrix.export()._state.values, expected._state.values)
    assert holds(matrix.schatten(1), np.linalg.svdvals(a).sum())


def test_rows_are_exact_and_can_be_taken_back(service, rng):
    a, matrix = rng.normal(size=(2000, 30)) * 0.65 ** np.arange(30), service.create(kind="rows", shape=(None, 30))
    matrix.append_rows(a[:500])
    early = matrix.copy(matrix.name + "-early")
    matrix.append_rows(a[500:])
    sigma = np.linalg.svdvals(a[500:])
    assert list(map(float, matrix.minus(early).singular_values(30))) == approx(sigma, rel=1e-3)
    with pytest.raises(Unanswerable, match="rows of its own"):
        early.minus(matrix).rank()
    matrix.append_rows(a[:500], sign=-1)
    assert (float(matrix.rank()), matrix.rank().method, float(matrix.schatten(1))) == (30, "exact", approx(sigma.sum()))

    assert "rows[1] has 2 values" in problem(service.post(matrix, "rows", json={"rows": [[0] * 30, [1, 2]]}), 422)
    assert "rows[0], position 1" in problem(
        service.post(matrix, "rows", json={"rows": [{"indices": [1, 30], "values": [1, 1]}]}), 422
    )
    assert "/rows" in problem(service.post(matrix, content="0,0"), 422)
    assert '"rows"' in problem(service.post(service.create(size=8), "rows", json={"rows": []}), 422)
