"""With no settings, the service shows nothing to other users or sites, and ignores no part of a request."""

import os
import re
import socket
import ssl
import stat

import pytest
from prometheus_client import CollectorRegistry

from schatten import InvalidInput
from schatten_service.backup.copy import Copy
from schatten_service.http.app import create_api
from schatten_service.http.problems import validated
from schatten_service.settings import Settings
from schatten_sketches.spec import Spec
from schatten_workers.cluster.local import private_security
from tests.support.in_process import Harness
from tests.support.processes import (
    Service,
    family,
    free_port,
    listening_ports,
    problem,
    scheduler,
    takes_plain_dask,
    wait_for,
)


def is_private(path):
    return not stat.S_IMODE(path.stat().st_mode) & 0o077


@pytest.fixture(autouse=True)
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


def test_the_probe_detects_an_unencrypted_dask_port(tmp_path):
    with scheduler(tmp_path, port := free_port()) as process:
        wait_for(lambda: port in listening_ports(process.pid))
        assert takes_plain_dask(port)


def greets(address, context):
    """Say whether a Dask server accepts a TLS client with this context."""
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    plain = socket.create_connection(address, timeout=30)
    try:
        with context.wrap_socket(plain) as connection:
            return bool(connection.recv(1))
    except (ssl.SSLError, ConnectionError):
        return False


def test_the_local_cluster_takes_only_its_own_certificate_and_never_sees_a_token(tmp_path):
    with Service(tmp_path, workers=1, token="s3cret", read_token="s3cret-too") as service:
        ports = listening_ports(service.process.pid) - {service.http.base_url.port}
        assert len(ports) >= 3  # the scheduler, a nanny and a worker
        assert not any(map(takes_plain_dask, ports))
        another_clusters = private_security().get_connection_args("client")["ssl_context"]
        (worker,) = service.http.get("/v1/cluster", headers={"Authorization": "Bearer s3cret"}).json()["workers"]
        for context in (ssl.create_default_context(), another_clusters):
            assert not greets(("127.0.0.1", int(worker["address"].rpartition(":")[2])), context)
        children = family(service.process.pid)[1:]
        assert children
        assert not any("s3cret" in value for child in children for value in child.environ().values())


@pytest.mark.parametrize(
    ("settings", "host", "status"),
    [
        ({}, "rebound.example", 403),
        ({}, "localhost:8000", 200),
        ({"host": "0.0.0.0", "allow_no_token": True}, "rebound.example", 403),
        ({"host": "box.example", "allow_no_token": True}, "box.example:8000", 200),
        ({"token": "t"}, "any.example", 200),
        ({"token": "t", "hosts": "box.example"}, "any.example", 403),
    ],
)
def test_with_no_token_an_unknown_host_is_always_refused(tmp_path, settings, host, status):
    with Harness(tmp_path, **settings) as harness:
        reply = harness.request("GET", "/v1/matrices", headers={"Host": host, "Authorization": "Bearer t"})
        assert reply.status_code == status


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "192.0.2.1", "box.example"])
def test_an_address_beyond_loopback_needs_a_token_or_consent(host):
    with pytest.raises(InvalidInput, match="SCHATTEN_TOKEN, or SCHATTEN_ALLOW_NO_TOKEN"), validated():
        Settings(host=host)
    assert Settings(host=host, token="t").host == Settings(host=host, allow_no_token=True).host == host


@pytest.mark.parametrize("exists", [False, True])
def test_a_data_directory_and_a_backup_are_private(tmp_path, exists):
    for name in ("data", "copy") if exists else ():
        (tmp_path / name).mkdir()
    with Harness(tmp_path / "data"):
        Copy(tmp_path / "copy").close()
    assert is_private(tmp_path / "data")
    assert is_private(tmp_path / "copy")


def test_in_a_folder_that_holds_other_things_only_the_data_is_made_private(tmp_path):
    tmp_path.chmod(0o755)
    (tmp_path / "notes.txt").touch()
    with Harness(tmp_path):
        pass
    assert [is_private(tmp_path / name) for name in (".", "notes.txt")] == [False, False]
    assert all(is_private(tmp_path / name) for name in ("catalog.db", "log", "pages"))


def test_access_that_was_given_to_a_group_stays(tmp_path):
    tmp_path.chmod(0o750)
    with Harness(tmp_path):
        assert stat.S_IMODE(tmp_path.stat().st_mode) == 0o750


def test_every_public_route_refuses_a_parameter_that_it_does_not_know(tmp_path):
    with Harness(tmp_path) as harness:
        harness.create("m", Spec())
        paths = create_api(harness.coordinator, CollectorRegistry()).openapi()["paths"]
        routes = [(method, path) for path in paths for method in paths[path] if path.startswith("/v1")]
        assert len(routes) > 25
        for method, path in routes:
            reply = harness.request(method.upper(), re.sub(r"\{.*?\}", "m", path), params={"detial": "values"})
            assert "detial" in problem(reply, 422), (method, path)
        assert "m" in harness.coordinator.catalogue.matrices


@pytest.mark.parametrize(
    ("method", "route"), [("GET", "sketch?detail=values&detail=keys"), ("POST", "updates?base=0&base=1")]
)
def test_a_parameter_with_two_values_is_refused(tmp_path, method, route):
    with Harness(tmp_path) as harness:
        harness.create("m", Spec())
        assert "twice" in problem(harness.request(method, f"/v1/matrices/m/{route}"), 422)


@pytest.mark.parametrize(("host", "url"), [("0.0.0.0", "http://192.0.2.7:8000"), ("::", "http://[2001:db8::7]:8000")])
def test_a_coordinator_advertises_an_address_of_the_family_that_it_listens_on(host, url, monkeypatch):
    addresses = {socket.AF_INET: "192.0.2.7", socket.AF_INET6: "2001:db8::7"}
    monkeypatch.setattr(socket, "getaddrinfo", lambda name, port, family: [(0, 0, 0, "", (addresses[family], 0))])
    assert Settings(host=host, token="t").own_url == url
