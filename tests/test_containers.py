"""The image is built, and the compose file is run."""

import tempfile

import httpx
import pytest

from schatten import Client
from tests.support import containers as support
from tests.support.matrices import family, holds
from tests.support.processes import wait_for

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not support.ARE_POSSIBLE, reason="it needs root, Podman, mmdebstrap and DOCKER_COMPOSE"),
]


@pytest.fixture(scope="module")
def built():
    # Sockets need a shorter path than `tmp_path` gives.
    with tempfile.TemporaryDirectory() as folder, support.Containers(folder) as running:
        yield running


@pytest.fixture
def containers(built):
    with built.network.entered():
        yield built
    built.down()


def cluster_at(url):
    return wait_for(lambda: len((found := httpx.get(f"{url}/v1/cluster").json()).get("workers", ())) == 2 and found)


def test_the_cluster_answers_through_the_loss_of_a_worker(containers):
    containers.up()
    workers = cluster_at(url := "http://127.0.0.1:8000")["workers"]
    assert [worker["address"][:6] for worker in workers] == ["tls://"] * 2
    for service in ("scheduler", "worker", "coordinator"):
        wait_for(lambda name=service: all(map(containers.is_healthy, containers.ids(name))))
        assert ".nbc" not in containers.podman("diff", containers.ids(service)[0])  # nothing was compiled

    case, matrix = family("skewed graph", 128), Client(url).create("job", size=128)
    matrix.update(case.matrix)
    containers.podman("kill", containers.ids("worker")[0])
    matrix.update(case.matrix)
    assert holds(matrix.schatten(4), 2 * case.norm(4))
    assert matrix.info()["updates"] == 2 * case.matrix.nnz

    containers.podman("kill", *containers.ids("worker"))
    wait_for(lambda: not containers.is_healthy(*containers.ids("coordinator")))


def test_two_coordinators_behind_one_port_outlast_their_leader(containers):
    containers.up("gateway")
    leader = cluster_at(url := "http://127.0.0.1:8001")["leader"]
    assert containers.ids("coordinator") == []
    wait_for(lambda: all(map(containers.is_healthy, containers.ids("replica"))))
    matrix = Client(url).create("m")
    matrix.update(0, 0, 3)

    address = "--format={{range .NetworkSettings.Networks}}http://{{.IPAddress}}:8000{{end}}"
    replicas = {containers.podman("inspect", address, one).strip(): one for one in containers.ids("replica")}
    containers.podman("kill", replicas.pop(leader))
    matrix.update(1, 1, 4)
    assert (matrix.schatten(2), [cluster_at(url)["leader"]]) == (5, list(replicas))
