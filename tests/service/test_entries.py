"""A small matrix stays exact in the service."""

import numpy as np

from schatten import Sketch
from schatten_sketches.spec import Spec
from schatten_sketches.state import entry_limit
from tests.support.processes import Service, problem

SMALL = Spec(size=8)
LIMIT = entry_limit(SMALL)


def test_every_way_into_the_service_keeps_a_matrix_exact(service):
    matrix, local = service.create(keys="text"), Sketch(keys="text")
    matrix.update(["ann"], ["bob"], [3])
    local.update(["bob"], ["cy"], [4])
    matrix.merge(local)
    before = matrix.copy(matrix.name + "-before")
    with matrix.edge() as edge:
        edge.update(["cy"], ["ann"], [5])
    assert [str(x) for x in matrix.singular_values(3)] == ["5 (exact)", "4 (exact)", "3 (exact)"]
    assert [str(x.schatten(1)) for x in (matrix.minus(before), matrix.export())] == ["5 (exact)", "12 (exact)"]
    assert matrix.export("values").schatten(1).method == matrix.schatten(1, method="spectrum").method == "spectrum"
    assert "detail" in problem(service.get(matrix, "sketch", detail="all"), 422)


def test_a_merge_leaves_out_the_entries_if_they_make_the_body_too_large(tmp_path):
    (sketch := Sketch(size=8)).update(np.arange(LIMIT), 0)
    with Service(tmp_path, workers=1, max_body=len(sketch.to_bytes("values")) + 100) as service:
        (matrix := service.create(size=8)).merge(sketch)
        assert np.array_equal(matrix.export()._state.values, sketch._state.values)
