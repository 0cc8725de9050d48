"""With `symmetric`, a stored matrix is taken as it is, while a list of updates is mirrored."""

import io
import json

import dask.array
import numpy as np
import pandas as pd
import pytest
import scipy.io
from scipy import sparse

from schatten import InvalidInput, Sketch, multi_pass, sketch_partitions
from schatten_readers.decode.checks import BATCH
from tests.support.processes import run
from tests.support.reading import saved

A = np.array([[2.5, 1, 0, 4], [1, 0, 3, 0], [0, 3, 1.5, -2], [4, 0, -2, 7]])
LOPSIDED = A + np.diag([0, 0, 1], 1)


def as_file(save, matrix, **options):
    return io.BytesIO(saved(save, matrix, **options))


FORMS = {
    "dense": lambda a: a,
    "sparse": sparse.csc_array,
    "npy": lambda a: as_file(np.save, a),
    "npz": lambda a: as_file(sparse.save_npz, sparse.csr_array(a)),
    "table": lambda a: as_file(np.savetxt, a, delimiter=","),
    "coordinate": lambda a: as_file(scipy.io.mmwrite, sparse.coo_array(a), symmetry="general"),
    "array": lambda a: as_file(scipy.io.mmwrite, a, symmetry="general"),
}


def dense_of(matrix, place=int):
    found = np.zeros_like(A)
    for entry in matrix.entries()["entries"]:
        found[place(entry["row"]), place(entry["col"])] = entry["value"]
    return found.tolist()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("part", [np.array, np.triu, np.tril])
def test_a_whole_matrix_and_either_triangle_mean_the_same(form, part):
    sketch = Sketch(symmetric=True)
    sketch.update(FORMS[form](part(A)), layout="dense")
    assert dense_of(sketch) == A.tolist()


@pytest.mark.parametrize("form", FORMS)
def test_triangles_that_differ_are_refused_and_change_nothing(form):
    sketch = Sketch(symmetric=True)
    with pytest.raises(InvalidInput, match="both triangles"):
        sketch.update(FORMS[form](LOPSIDED), layout="dense")
    assert (sketch.updates, sketch.nnz) == (0, 0)


def test_a_list_of_updates_is_mirrored_from_both_sides():
    sketch = Sketch(symmetric=True)
    sketch.update([(0, 1, 1), (1, 0, 2)])
    assert dense_of(sketch)[0][1] == 3


def test_one_wrong_entry_in_the_last_of_many_batches_is_refused(rng):
    half = np.triu(rng.integers(1, 9, (600, 600)))
    a, sketch = half + half.T, Sketch(symmetric=True)
    assert a.size > BATCH
    sketch.update(a)
    a[-1, -2] += 1
    with pytest.raises(InvalidInput, match="both triangles"):
        sketch.update(a)
    assert sketch.schatten(2) == pytest.approx(np.linalg.norm(half + half.T), rel=1e-12)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_triangles_may_differ_by_rounding(rng, dtype):
    x = rng.normal(size=(50, 20)).astype(dtype)
    a, sketch = (x * x[0]) @ x.T, Sketch(symmetric=True)
    assert (a != a.T).any()
    sketch.update(a)
    assert sketch.schatten(2) == pytest.approx(np.linalg.norm(a), rel=1e-5)


def test_a_table_with_names_is_matched_by_them_whatever_the_order_of_its_rows():
    names, sketch = list("wxyz"), Sketch(symmetric=True, keys="text")
    table = pd.DataFrame(A, names, names).iloc[[2, 0, 3, 1]]
    sketch.update(io.BytesIO(table.to_csv().encode()), layout="dense")
    assert dense_of(sketch, names.index) == A.tolist()


@pytest.mark.parametrize("chunks", [1, (3, 2), 4])
def test_the_blocks_of_a_dask_array_are_judged_together(chunks):
    for part in (np.array, np.triu, np.tril):
        assert dense_of(sketch_partitions(dask.array.from_array(part(A), chunks), symmetric=True)) == A.tolist()
    with pytest.raises(InvalidInput, match="both triangles"):
        sketch_partitions(dask.array.from_array(LOPSIDED, chunks), symmetric=True)


def test_several_passes_read_a_whole_matrix_as_its_triangle():
    assert multi_pass(A, 4, symmetric=True) == pytest.approx(float(multi_pass(np.tril(A), 4, symmetric=True)))


def test_a_service_takes_a_whole_matrix_from_the_client_and_over_http(service):
    matrix = service.create(symmetric=True)
    path = f"/v1/matrices/{matrix.name}/updates"
    matrix.update(A)
    assert service.http.post(path, content=FORMS["npy"](A).read()).is_success
    assert service.http.post(path, content=FORMS["npy"](LOPSIDED).read()).status_code == 422
    with pytest.raises(InvalidInput, match="both triangles"):
        matrix.update(LOPSIDED)
    assert dense_of(matrix) == (2 * A).tolist()


def test_the_command_line_judges_the_files_of_a_folder_together(tmp_path):
    for name, matrix in (("whole", A), ("lopsided", LOPSIDED)):
        (tmp_path / name).mkdir()
        for number, rows in enumerate(np.split(matrix, 2)):
            np.save(tmp_path / name / f"part-{number}.npy", rows)
    flags = "--symmetric", "--layout", "dense", "--json"
    found = json.loads(run("schatten", "estimate", tmp_path / "whole", *flags).stdout)
    assert found["schatten"]["2"]["estimate"] == pytest.approx(np.linalg.norm(A))
    assert 0 < found["rank"]["tolerance"] < 1e-12
    assert "both triangles" in run("schatten", "estimate", tmp_path / "lopsided", *flags).stderr
