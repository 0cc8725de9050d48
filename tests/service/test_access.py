"""Each token does its own job, on every route."""

import re

import pytest
from prometheus_client import CollectorRegistry

from schatten import Client, InvalidInput
from schatten_service.http.app import create_api
from schatten_service.http.problems import validated
from schatten_service.settings import Settings
from tests.support.in_process import Harness

TOKENS = {"token": "all", "read_token": "read", "write_token": "write"}
QUESTIONS = "schatten ky_fan rank stable_rank entropy effective_rank spectral_sum singular_values singular_vectors"
ROUTES = {
    ("read", "write"): "describe_matrix list_sources describe_source",
    ("read",): f"{QUESTIONS} distance list_matrices export_sketch list_windows list_findings list_entries key_history "
    "window_metrics cluster plan overview findings_so_far chart rules_on_key components svd "
    "list_incidents describe_incident incidents_so_far series_of_incident",
    ("write",): "add_updates add_rows add_sketch report_on_source",
    (): "create_matrix change_matrix delete_matrix read_topic forget_source handle_incident send_test_notice "
    "preview replace_matrix describe_backup begin_snapshot read_snapshot read_pages end_snapshot",
}
"""Who may use each route, besides the bearer of the token for everything."""
OPEN = {"/", "/dashboard", "/docs", "/docs/{file}", "/healthz", "/metrics", "/openapi.json", "/readyz"}


@pytest.fixture(scope="module")
def harness(tmp_path_factory):
    with Harness(tmp_path_factory.mktemp("data"), **TOKENS) as running:
        yield running


def status(harness, token, method, path):
    return harness.request(method, path, headers={"Authorization": f"Bearer {token}"}).status_code


def test_every_route_is_listed_and_admits_only_its_tokens(harness):
    allowed = {name: tokens for tokens, names in ROUTES.items() for name in names.split()}
    guarded = [route for route in create_api(harness.coordinator, CollectorRegistry()).routes if route.path not in OPEN]
    assert {route.name for route in guarded} == allowed.keys()
    for route in guarded:
        (method,), path = route.methods, re.sub(r"\{.*?\}", "sources", route.path)
        for verb in [method, "HEAD"] if method == "GET" else [method]:
            statuses = {token: status(harness, token, verb, path) for token in ("all", "read", "write", "al", "")}
            assert {token for token, one in statuses.items() if one not in (401, 403)} == {"all", *allowed[route.name]}
            assert {token for token, one in statuses.items() if one == 401} == {"al", ""}
        harness.request("DELETE", "/v1/matrices/sources", headers={"Authorization": "Bearer all"})


@pytest.mark.parametrize(
    ("token", "method", "path"),
    [
        ("read", "GET", "/v1/backup%0A"),
        ("read", "GET", "/v1/%62ackup"),
        ("read", "GET", "/v1/backup/a%0Ab/files/rows"),
        ("write", "GET", "/v1/matrices/m%2Frank"),
        ("write", "PUT", "/v1/matrices/m/sources/updates"),
        ("write", "POST", "/v1/matrices/m/preview/updates"),
    ],
)
def test_no_spelling_of_a_path_bypasses_the_access_rules(harness, token, method, path):
    assert status(harness, token, method, path) == 403


def test_the_overview_reports_the_role_of_the_token(harness):
    for token in ("all", "read"):
        reply = harness.request("GET", "/v1/dashboard/overview", headers={"Authorization": f"Bearer {token}"})
        assert reply.json()["role"] == token


@pytest.mark.parametrize(
    ("tokens", "cause"),
    [
        ({"read_token": "s3cret"}, "need token"),
        ({"token": "s3cret", "write_token": "s3cret\n"}, "must differ"),
        ({"token": "s3cret", "read_token": " "}, "none may be blank"),
    ],
)
def test_tokens_that_would_not_protect_are_refused(tokens, cause):
    with pytest.raises(InvalidInput, match=cause) as refusal, validated():
        Settings(**tokens)
    assert "s3cret" not in str(refusal.value)


def test_a_client_does_not_show_a_token_that_it_cannot_send():
    with pytest.raises(InvalidInput, match="line break") as refusal:
        Client("http://127.0.0.1:1", "s3cret\nmore")
    assert "s3cret" not in str(refusal.value)
