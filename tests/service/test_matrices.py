"""Creating, copying, merging and deleting matrices."""

import numpy as np
import pytest

from schatten import Conflict, InvalidInput, NotFound, Sketch, Unanswerable
from schatten_sketches.settings import TYPES
from tests.support.matrices import family, holds
from tests.support.processes import problem


def test_a_matrix_can_be_created_listed_deleted_and_created_again(service):
    path = "/v1/matrices/life"
    assert [service.http.put(path).status_code, service.http.put(path, json={"size": [1024, 1024]}).status_code] == [
        201,
        200,
    ]
    assert "seed" in problem(service.http.put(path, json={"seed": 1}), 409)
    spec = {"shape": None, "size": 1024, "blocks": 4, "seed": 0, "kind": "general", "symmetric": False}
    counts = {"name": "life", "version": 0, "updates": 0, "bytes": 9 * 2**20}
    windows = dict.fromkeys(["window", "keep", "since"])
    settings = {"reading": {}, "max_entries": 393_216, "lateness": "1m", "ignore": [], "least": 0, "reference": None}
    settings |= {"alarms_per_week": 1, "most": None, "watch": list(TYPES), "zone": "UTC"}
    assert service.http.get(path).json() == spec | {"keys": "integer"} | counts | windows | settings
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
def test_a_bad_spec_is_refused(service, body, word):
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


def test_a_query_on_a_difference_follows_both_matrices_and_the_choice_of_the_second(service):
    one, second, third = (service.create() for _ in range(3))
    for matrix, value in ((one, 10), (second, 1), (third, 4)):
        matrix.update([0], [0], [value])
    assert [float(one.minus(other).schatten(1)) for other in (second, third, second)] == [9, 6, 9]
    second.update([0], [0], [1])
    assert float(one.minus(second).schatten(1)) == 8
    one.update([0], [0], [10])
    assert float(one.minus(second).schatten(1)) == 18


def test_a_posted_difference_is_held_to_the_promise_of_its_kind(service):
    matrix = service.create(kind="psd", window="1h")
    larger, smaller = Sketch(**matrix.spec), Sketch(**matrix.spec)
    larger.update([0, 1], [0, 1], [5, 3])
    smaller.update([0], [0], [1])
    matrix.merge(larger - smaller, time=1_700_000_000)
    assert float(matrix.schatten(1)) == float(matrix.during(1_699_000_000, 1_701_000_000).schatten(1)) == 7
