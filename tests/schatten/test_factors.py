"""Factors as arrays, `Sketch.of`, answers in numpy, and wide rows."""

import io
import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from matplotlib.figure import Figure

from schatten import InvalidInput, Sketch, Unanswerable
from schatten._local import choice
from schatten_readers.source import BLOCK
from schatten_sketches.estimators import factors
from tests.support.matrices import copies, diagonal, family, graph, known, rotated, torus_laplacian
from tests.support.processes import problem, run
from tests.support.streams import HOUR, T

CASES = {
    "tall": lambda: graph(500, 200, 4000, 2),
    "wide": lambda: graph(200, 500, 4000, 2),
    "a permutation": lambda: diagonal(np.ones(300)),
    "repeated blocks": lambda: copies(graph(30, 30, 200, 2).matrix.toarray(), 12),
    "a torus": lambda: torus_laplacian(20),
    "a rank under k": lambda: rotated(150, 120, [5.0, 3, 1]),
    "twelve decades": lambda: diagonal(np.r_[1e12, 1e6, np.linspace(1, 2, 200)]),
    "tiny values": lambda: known(1e-200 * graph(100, 90, 900, 1).matrix),
}


def require_factors(found, matrix, sigma):
    k, kept = len(found.s), sp.csr_array(matrix)[found.rows][:, found.cols] / sigma[0]
    np.testing.assert_allclose(found.s, np.r_[sigma, np.zeros(k)][:k], rtol=1e-7, atol=1e-13 * sigma[0])
    for product in (found.u.T @ found.u, found.vt @ found.vt.T):
        np.testing.assert_allclose(product, np.eye(k), atol=1e-9)
    np.testing.assert_allclose(kept @ found.vt.T, found.u * (found.s / sigma[0]), atol=1e-7)
    np.testing.assert_allclose(kept.T @ found.u, found.vt.T * (found.s / sigma[0]), atol=1e-7)
    assert (found.vt.max(axis=1) >= -found.vt.min(axis=1)).all()


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("dense_work", [0, np.inf], ids=["ARPACK", "LAPACK"])
def test_factors_are_those_of_numpy(monkeypatch, name, dense_work):
    monkeypatch.setattr(factors, "DENSE_WORK", dense_work)
    case = CASES[name]()
    require_factors(Sketch.of(case.matrix).svd(25), case.matrix, case.sigma)


def test_a_small_or_empty_matrix_has_fewer_factors():
    (small := Sketch((3, 3), symmetric=True)).update([0], [2], [5])
    assert (small.svd(9).s.tolist(), small.svd(9).rows.tolist(), Sketch().svd(3).u.shape) == ([5, 5], [0, 2], (0, 0))


def test_what_cannot_be_factored_is_refused_with_the_setting_that_helps(monkeypatch):
    (sketch := Sketch(max_entries=16)).update(range(1000), range(1000))
    with pytest.raises(Unanswerable, match="max_entries of 1,000 would"):
        sketch.svd(1)
    with pytest.raises(Unanswerable, match="with size 50"):
        Sketch((None, 50), 16, kind="rows").svd(1)
    (rows := Sketch((None, 2), kind="rows")).append_rows([[1, 2]], sign=-1)
    with pytest.raises(Unanswerable, match="never added"):
        rows.svd(1)
    monkeypatch.setattr(factors, "MAX_NUMBERS", 6000)
    for k, cause in ((4, "k may be up to 3"), (1001, "from 1 to 1000")):
        with pytest.raises(InvalidInput, match=cause):
            Sketch.of(sp.eye_array(1000)).svd(k)


def test_a_service_factors_a_range_a_difference_and_rows(service, tmp_path, rng):
    matrix = service.create(keys="text", window="1h")
    matrix.update([("zoë", "shop", 3, T), ("bob", "home", 4, T), ("zoë", "shop", 9, T + HOUR)])
    u, s, vt, rows, cols = matrix.during(T, T + HOUR).svd(1)
    assert (s.tolist(), rows[u.argmax()], cols[vt.argmax()]) == ([4], "bob", "home")
    assert matrix.during(T + HOUR, T + 2 * HOUR).minus(matrix, offset="1h").svd(2).s.tolist() == [6, 4]
    assert np.asarray(matrix.during(T, T + 2 * HOUR).series("1h").components(0.9)).tolist() == [2, 1]
    assert sorted(np.load(io.BytesIO(service.get(matrix, "svd", k=2).content))) == ["cols", "rows", "s", "u", "vt"]
    for wrong in ({"k": 0}, {"k": 1, "center": True}, {"k": 1, "step": "1h"}):
        problem(service.get(matrix, "svd", **wrong), 422)

    (large := service.create()).update((case := CASES["tall"]()).matrix)
    require_factors(large.svd(10), case.matrix, case.sigma)

    (vectors := service.create(kind="rows", shape=(None, 6))).append_rows(data := rng.normal(size=(99, 6)) + 3)
    service.cli("query", vectors.name, "--svd", 2, "--center", "-o", tmp_path / "f.npz", check=True)
    saved, (_, s, vt) = np.load(tmp_path / "f.npz"), np.linalg.svd(data - data.mean(axis=0))
    assert (sorted(saved), saved["s"]) == (["cols", "s", "vt"], pytest.approx(s[:2]))
    np.testing.assert_allclose(abs(saved["vt"] @ vt[:2].T), np.eye(2), atol=1e-9)


def test_of_holds_an_array_exactly_and_finds_the_type_of_the_keys(tmp_path, rng):
    weights = rng.normal(size=(700, 700))
    assert Sketch.of(weights).schatten(1).lower == pytest.approx(np.linalg.norm(weights, "nuc"))
    assert (Sketch.of(weights, size=64).nnz, Sketch.of(weights, max_entries=9).spec["kind"]) == (None, "general")
    (path := tmp_path / "calls.csv").write_text("src,dst,count\nweb,db,3\ncron,db,4\n")
    with path.open("rb") as stream:
        for source in (path, stream, pd.read_csv(path)):
            assert (Sketch.of(source).spec["keys"], Sketch.of([(0, 1, 5)]).schatten(2)) == ("text", 5)
    assert Sketch.of(path, where="count > 3").schatten(2) == 4


def test_of_keeps_a_large_table_as_whole_rows(monkeypatch, rng):
    monkeypatch.setattr(choice, "LOCAL_LIMIT", 1000)
    found = Sketch.of(table := rng.normal(size=(40, 1100)))
    assert (found.spec["kind"], found.shape) == ("rows", (40, 1100))
    assert found.svd(3).s == pytest.approx(np.linalg.svdvals(table)[:3])


def test_of_reads_an_open_file_once_though_it_outgrows_its_entries(monkeypatch):
    monkeypatch.setattr(choice, "LOCAL_LIMIT", 1000)
    count = 3 * BLOCK // len("1000000,1000000,1\n")
    data = "".join(f"{n},{n},1\n" for n in range(10**6, 10**6 + count))
    assert Sketch.of(io.BytesIO(data.encode())).updates == count


def test_estimate_counts_components_and_saves_factors_of_a_wide_table(tmp_path, rng):
    np.save(path := tmp_path / "wide.npy", table := rng.normal(size=(3700, 1100)).astype(np.float32))
    result = run("schatten", "estimate", path, "--components", 0.5, "--svd", 3, "-o", tmp_path / "f.npz", "--json")
    case = known(table)
    energies = np.cumsum(case.sigma**2)
    assert json.loads(result.stdout)["components"]["0.5"]["upper"] == 1 + np.searchsorted(energies, energies[-1] / 2)
    assert np.load(tmp_path / "f.npz")["s"] == pytest.approx(case.sigma[:3])
    assert "--svd and --output go together" in run("schatten", "estimate", path, "--svd", 3).stderr


def test_a_list_of_answers_is_an_array_of_floats():
    values = Sketch.of([(0, 0, 4), (1, 1, 3)]).singular_values(2)
    assert (np.asarray(values).dtype, np.array([values, values]).shape, np.cumsum(values).tolist()) == (
        float,
        (2, 2),
        [4, 7],
    )
    assert (np.log2(values)[0], np.asarray(values, np.float32).dtype, np.arange(9)[values[1]]) == (2, np.float32, 3)


def test_a_plot_marks_where_the_resolved_values_end():
    sketch = family("power law", 64).sketch(size=64)
    resolved = [bool(value.note) for value in sketch.singular_values(200)].index(True)
    labels = sketch.plot(axes=Figure().subplots()).get_legend_handles_labels()[1]
    assert f"resolved up to j = {resolved}" in labels
    assert len(Sketch.of([(0, 0, 4)]).plot(axes=Figure().subplots()).lines) == 1


def test_wide_rows_are_kept_whole_unless_the_matrix_exists_or_is_too_large(service):
    def wide(width):
        return {"kind": "rows", "shape": (None, width)}

    assert [Sketch(**wide(width)).spec["size"] for width in (768, 1536, 4096, 4097)] == [1024, 1536, 4096, 1024]
    for size, expected in (({}, 1536), ({"size": 1024}, 1024)):
        name = service.create(**wide(1536), **size).name
        assert service.client.create(name, **wide(1536)).spec["size"] == expected
    assert service.create(**wide(6000)).spec["size"] == 1024
