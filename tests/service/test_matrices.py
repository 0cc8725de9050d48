"""Creating, copying, merging and deleting matrices."""

import numpy as np
import pytest

from schatten import Conflict, InvalidInput, NotFound, Sketch, Unanswerable
from tests.support.matrices import family, holds
from tests.support.processes import problem


def test_the_life_of_a_matrix(service):
    path = "/v1/matrices/life"
    assert [service.http.put(path).status_code, service.http.put(path, json={"size": [1024, 1024]}).status_code] == [
        201,
        200,
    ]
    assert "seed" in problem(service.http.put(path, json={"seed": 1}), 409)
    spec = {"shape": None, "size": 1024, "blocks": 4, "seed": 0, "kind": "general", "symmetric": False}
    counts = {"name": "life", "version": 0, "updates": 0, "bytes": 9 * 2**20}
    windows = dict.fromkeys(["window", "keep", "since"])
    assert service.http.get(path).json() == spec | {"keys": "integer"} | counts | windows
    assert "life" in [matrix["name"] for matrix in service.client.matrices()]
    service.client.matrix("life").update([1], [1])
    assert service.http.delete(path).status_code == 204
    for method, route in [("GET", ""), ("GET", "/schatten"), ("GET", "/sketch"), ("POST", "/updates"), ("DELETE", "")]:
        assert "life" in problem(service.http.request(method, path + route), 404)
    assert service.client.create("life", size=8).rank().upper == 0


@pytest.mark.parametrize(
    ("body", "word"),
    [
        ('{"shap": [1, 1]}', "shap"),
        ('{"size": "8"}', "size"),
        ('{"size": 9000}', "limit"),
        ("{", "JSON"),
        ('{"copy_of": "a", "seed": 1}', "seed"),
    ],
)
def test_a_bad_spec(service, body, word):
    assert word in problem(service.http.put("/v1/matrices/bad", content=body), 422)
    assert "name" in problem(service.http.put("/v1/matrices/_bad"), 422)


def test_copies_differences_and_merges(service):
    case = family("skewed graph", 128)
    matrix = service.create(size=128)
    matrix.update(case.matrix)
    morning = matrix.copy(matrix.name + "-morning")
    burst = Sketch(**matrix.spec)
    burst.update(np.repeat(range(9), 4), np.tile(range(4), 9))
    assert matrix.merge(burst, key="burst") == matrix.merge(burst, key="burst") == 36
    assert float(matrix.minus(morning).rank()) == 1
    assert holds(matrix.minus(morning).schatten(np.inf), 6)
    assert matrix.minus(matrix).rank().upper == 0
    morning.merge(burst)
    assert matrix.minus(morning).rank().upper == 0
    assert "checksum" in problem(service.post(matrix, "sketch", content=burst.to_bytes()[:-9]), 422)
    for refused, error, word in [
        (lambda: matrix.merge(Sketch(size=64)), Conflict, "size"),
        (lambda: matrix.minus(service.create(size=128, seed=1)).rank(), Conflict, "seed"),
        (lambda: matrix.copy(morning.name), Conflict, "exists"),
        (lambda: matrix.minus("nobody").rank(), NotFound, "nobody"),
        (lambda: matrix.schatten(3, method="cycles"), Unanswerable, "even"),
        (lambda: service.client.matrix("../cluster"), InvalidInput, "name"),
    ]:
        with pytest.raises(error, match=word):
            refused()
