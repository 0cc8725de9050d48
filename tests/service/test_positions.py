"""A source's position moves exactly if its batch counts."""

import numpy as np
import pytest

from schatten import Sketch
from schatten_service.sources import positions
from tests.support.in_process import Harness
from tests.support.processes import problem

PATH = "/v1/matrices/m"


@pytest.fixture
def harness(new_store):
    with Harness(new_store()) as running:
        running.request("PUT", PATH, json={})
        yield running


def post(harness, start, end, body="1,2,3\n", source="db", route=f"{PATH}/updates", **headers):
    return harness.request(
        "POST", route, content=body, params={"source": source, "from": start, "to": end}, headers=headers
    )


def listed(harness, path=PATH):
    return harness.request("GET", f"{path}/sources").json()["sources"]


def test_a_batch_from_the_wrong_position_gets_the_actual_one(harness):
    post(harness, "", "7")
    reply = post(harness, "", "9")
    assert (problem(reply, 409), reply.json()["position"]) == ("the source 'db' is at '7', not ''", "7")
    assert harness.request("GET", PATH).json()["updates"] == 1


def test_a_refused_batch_leaves_the_position_and_an_empty_one_moves_it(harness):
    problem(post(harness, "", "1", "-1,2,3\n"), 422)
    assert listed(harness) == []
    post(harness, "", "1", "[]")
    assert listed(harness) == [{"name": "db", "position": "1"}]


def test_a_retry_with_a_key_gets_its_receipt(harness):
    first, second = (post(harness, "", "1", **{"Idempotency-Key": "k"}) for _ in range(2))
    assert (second.status_code, second.json()) == (200, first.json())


def test_rows_and_sketches_have_positions_too(harness):
    harness.request("PUT", "/v1/matrices/r", json={"kind": "rows", "shape": [None, 2]})
    post(harness, "", "a", '{"rows": [[1, 2]]}', route="/v1/matrices/r/rows")
    (sketch := Sketch()).update(np.eye(2))
    post(harness, "", "b", sketch.to_bytes(), route=f"{PATH}/sketch")
    assert [listed(harness, path)[0]["position"] for path in ("/v1/matrices/r", PATH)] == ["a", "b"]


def test_a_source_whose_name_is_a_path_can_be_read_and_forgotten(harness):
    post(harness, "", "é", source="web:/var/log/a b")
    path = f"{PATH}/sources/web%3A%2Fvar%2Flog%2Fa%20b"
    assert harness.request("GET", path).json()["position"] == "é"
    assert [harness.request("DELETE", path).status_code for _ in range(2)] == [204, 404]


@pytest.mark.parametrize(
    ("params", "cause"),
    [
        ({"source": "a", "to": "1"}, "from is missing"),
        ({"source": "", "from": "", "to": "1"}, "a source's name"),
        ({"source": "a\n", "from": "", "to": "1"}, "a source's name"),
        ({"source": "a", "from": "", "to": "é" * 501}, "to has 1,002 bytes"),
    ],
)
def test_a_bad_move_is_refused(harness, params, cause):
    assert cause in problem(harness.request("POST", f"{PATH}/updates", content="1,2\n", params=params), 422)


def test_the_limit_on_sources_lets_those_that_exist_go_on(harness, monkeypatch):
    monkeypatch.setattr(positions, "MAX_SOURCES", 2)
    statuses = [post(harness, "", "1", source=name).status_code for name in "abc"]
    assert [*statuses, post(harness, "1", "2", source="a").status_code] == [200, 200, 422, 200]


def test_a_topic_needs_brokers(harness):
    assert "SCHATTEN_KAFKA" in problem(harness.request("PUT", f"{PATH}/sources/bus", json={"topic": "t"}), 422)
