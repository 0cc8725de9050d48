"""Sockets, metrics, and requests made from the schema."""

import pytest

from tests.support.matrices import family
from tests.support.processes import family as processes
from tests.support.processes import run

pytestmark = pytest.mark.slow


def test_every_socket_is_on_loopback(service):
    sockets = [
        c for process in processes(service.process.pid) for c in process.net_connections() if c.status == "LISTEN"
    ]
    assert {connection.laddr.ip for connection in sockets} == {"127.0.0.1"}


def test_metrics_count_and_name_no_matrix(service):
    matrix, before = service.create(shape=(2, 2)), service.metric("updates_total")
    matrix.update([0, 1], [0, 1])
    assert (service.metric("updates_total") - before, service.metric("workers")) == (2, 2)
    text = service.http.get("/metrics").text
    assert 'schatten_request_seconds_count{route="add_updates",status="200"}' in text
    assert matrix.name not in text


def test_no_generated_request_is_a_server_error(service, tmp_path):
    service.client.create("traffic", size=32).update(family("ramp", 32).matrix)
    (tmp_path / "schemathesis.toml").write_text(
        '[parameters]\n"path.name" = "traffic"\n'
        '[[operations]]\ninclude-method = "DELETE"\nparameters = {"path.name" = "none"}\n'
    )
    flags = [
        "--checks",
        "not_a_server_error",
        "--seed",
        "0",
        "--max-examples",
        "15",
        "--phases",
        "examples,coverage,fuzzing",
    ]
    result = run(
        "schemathesis", "run", f"{service.url}/openapi.json", *flags, "--suppress-health-check", "all", cwd=tmp_path
    )
    assert result.returncode == 0, result.stdout
    assert service.client.matrix("traffic").info()["version"] > 1
