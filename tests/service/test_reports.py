"""What a reader stores and reports besides its batches, and what the service says of records that it skips."""

import pytest

from schatten_service.sources import positions, reports
from tests.support.in_process import Harness
from tests.support.processes import problem

MATRIX = "/v1/matrices/m"
SOURCE = f"{MATRIX}/sources/log"


@pytest.fixture
def service(new_store):
    with Harness(new_store()) as harness:
        harness.request("PUT", MATRIX, json={"keys": "text", "reading": {"skip_bad_lines": True}})
        yield harness


def post(service, start, **fields):
    return service.request("POST", SOURCE, json={"from": start} | fields)


def described(service, path=SOURCE, **params):
    return service.request("GET", path, params=params).json()


def test_a_state_moves_with_its_position_and_a_retry_changes_nothing(service):
    assert [post(service, "", to="1", state="one").status_code for _ in range(2)] == [204, 204]
    assert post(service, "0", to="2", state="two").json()["position"] == "1"
    service.restart()
    assert described(service, state=True) == {"name": "log", "position": "1", "state": "one"}
    assert (described(service), described(service, MATRIX)["version"]) == ({"name": "log", "position": "1"}, 1)


def test_states_are_bounded(service, monkeypatch):
    monkeypatch.setattr(positions, "ALL_STATES", 5)
    assert "delete old sources" in problem(post(service, "", to="1", state="123456"), 422)


def test_a_silent_follower_has_stopped_even_after_a_restart(service, monkeypatch):
    for lag in (9, 7):
        post(service, "", is_following=True, lag=lag)
    assert [described(service)["lag"], described(service)["error"], described(service, MATRIX)["version"]] == [
        7,
        None,
        1,
    ]
    service.restart()
    monkeypatch.setattr(reports, "SILENT_AFTER", -1)
    assert (described(service)["lag"], described(service)["error"]) == (None, reports.SILENT)
    assert 'schatten_source_stopped{matrix="m",source="log"} 1.0' in service.request("GET", "/v1/metrics").text
    post(service, "", is_following=False)
    assert described(service)["error"] is None


@pytest.mark.parametrize(("start", "state"), [("1", "kept"), ("", "")])
def test_a_deleted_source_goes_on_for_its_follower_and_begins_anew_for_another(service, start, state):
    post(service, "", to="1", state="kept", is_following=True)
    service.request("DELETE", SOURCE)
    assert described(service, f"{MATRIX}/sources") == {"sources": []}
    assert post(service, start, to="2").status_code == 204
    assert (described(service, state=True)["state"], post(service, "1", to="3").status_code) == (state, 409)


def test_a_matrix_that_skips_most_of_its_records_has_an_error(service):
    def error_after(good, bad):
        lines = '{"src": "a", "dst": "b"}\n' * good + '{"src": "a"}\n' * bad
        assert service.request("POST", f"{MATRIX}/updates", content=lines).json()["skipped"] == bad
        is_shown = 'source="HTTP"} 1.0' in service.request("GET", "/v1/metrics").text
        assert is_shown == ("error" in described(service, MATRIX))
        return is_shown

    assert [error_after(*counts) for counts in ((1, 3), (100, 50), (1, 500), (2000, 1))] == [False, False, True, False]
