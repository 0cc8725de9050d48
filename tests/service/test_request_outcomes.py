"""How a request that fails is answered, and how each outcome is timed."""

from unittest import mock

import pytest

from schatten_sketches.spec import Spec
from tests.support.in_process import Harness

PATH, BODY = "/v1/matrices/m/updates", {"updates": [[1, 2, 3]]}


@pytest.fixture
def harness(tmp_path):
    with Harness(tmp_path) as running:
        running.create("m", Spec())
        yield running


def test_an_internal_error_gives_a_500_problem_and_is_raised_to_the_server(harness, monkeypatch):
    monkeypatch.setattr(harness.coordinator.ingest, "add", mock.AsyncMock(side_effect=ZeroDivisionError))
    scope = {"type": "http", "method": "POST", "path": PATH, "query_string": b"", "headers": [], "state": {}}
    receive, send = mock.AsyncMock(return_value={"type": "http.request"}), mock.AsyncMock()
    with pytest.raises(ZeroDivisionError):
        harness.run(harness.app(scope, receive, send))
    head, body = (call.args[0] for call in send.call_args_list)
    assert (head["status"], dict(head["headers"])[b"content-type"]) == (500, b"application/problem+json")
    assert b"a fault of its own" in body["body"]


def test_each_outcome_is_timed_under_the_name_of_its_route(harness):
    assert harness.request("POST", PATH, json=BODY).json() == {"accepted": 1, "version": 1}
    assert harness.request("POST", "/v1/matrices/other/updates", json=BODY).json()["error"] == "NotFound"
    metrics = harness.request("GET", "/metrics").text
    for status in (200, 404):
        assert f'schatten_request_seconds_count{{route="add_updates",status="{status}"}} 1.0' in metrics


def test_a_wrong_method_gets_405_with_an_allow_header(harness):
    reply = harness.request("GET", PATH)
    assert (reply.status_code, reply.headers["allow"]) == (405, "POST")
