"""The client's retries, and sketching at the edge."""

import numpy as np
import pandas as pd
import pytest

from schatten import Client, Conflict, InvalidInput, Unavailable
from schatten._client import http as _http
from tests.support.processes import free_port, wait_for
from tests.support.stubs import body_of, reply, stub_server


def unreliable(service, faults):
    """Return a proxy that applies the next of `faults` to each write.

    "busy" refuses it. "lost" passes it on and drops the reply. A status passes it on and replies with that status.
    """

    def relay(request):
        body, fault = body_of(request), faults.pop(0) if request.command != "GET" and faults else None
        if fault != "busy":
            answer = service.http.request(request.command, request.path, content=body, headers=dict(request.headers))
        if not fault:
            reply(request, answer.status_code, answer.content)
        elif fault != "lost":
            reply(request, 503 if fault == "busy" else fault, headers={"Retry-After": "0.07"})

    return stub_server(GET=relay, POST=relay, PUT=relay, DELETE=relay)


def test_a_retry_counts_once_and_obeys_retry_after(service, monkeypatch):
    matrix, pauses = service.create(shape=(1, 1)), []
    monkeypatch.setattr(_http.time, "sleep", pauses.append)
    with unreliable(service, ["lost", "busy", "lost"]) as url:
        assert Client(url).matrix(matrix.name).update(0, 0, 5) == 1
    assert (float(matrix.schatten(1)), pauses) == (5, [0.1, 0.07, 0.4])


@pytest.mark.parametrize("fault", ["lost", 502, 503, 504])
def test_a_copy_or_a_deletion_whose_reply_is_lost_succeeds(service, fault):
    matrix, other = service.create(shape=(1, 1)), service.create(shape=(1, 1))
    matrix.update(0, 0, 5)
    with unreliable(service, [fault, None] * 3) as url:
        through = Client(url).matrix(matrix.name)
        assert float(through.copy(f"{matrix.name}-copy").schatten(1)) == 5
        with pytest.raises(Conflict, match="exists"):
            through.copy(other.name)
        through.delete()
    assert service.get(matrix, "rank").status_code == 404


@pytest.mark.parametrize(("variable", "scheme"), [("http_proxy", "http"), ("all_proxy", "socks5")])
@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
def test_a_proxy_does_not_capture_loopback(service, monkeypatch, variable, scheme, host):
    monkeypatch.setenv(variable, f"{scheme}://127.0.0.1:{free_port()}")
    monkeypatch.setenv("no_proxy", "")
    name = service.create(shape=(1, 1)).name
    assert Client(service.url.replace("127.0.0.1", host), retry_for=0).matrix(name).info()["name"] == name


def test_an_unreachable_service_raises_unavailable():
    with pytest.raises(Unavailable, match="schatten serve"):
        Client(f"127.0.0.1:{free_port()}", retry_for=0).matrices()


def test_a_fault_in_a_late_batch_sends_nothing(service):
    matrix = service.create(size=8)
    with pytest.raises(InvalidInput, match="record 299999"):
        matrix.update(pd.DataFrame({"row": np.r_[np.zeros(299_999), -1], "col": 0}))
    assert matrix.info()["version"] == 0


def test_the_edge_loses_nothing_when_a_flush_fails(service):
    matrix = service.create(shape=(1, 1))
    with unreliable(service, ["lost"]) as url, Client(url, retry_for=0).matrix(matrix.name).edge(every=1000) as edge:
        edge.update([0] * 1000, [0] * 1000)
        with pytest.raises(Unavailable):
            edge.flush()
        edge.update(0, 0, 0.5)
    assert (float(matrix.schatten(1)), matrix.info()["version"]) == (1000.5, 2)
    with matrix.edge(every=0.01) as edge:
        edge.update(0, 0)
        wait_for(lambda: matrix.info()["updates"] == 1002)
