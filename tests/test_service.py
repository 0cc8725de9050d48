"""The routes, over real HTTP and real Dask workers."""

import gzip
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import astuple

import numpy as np
import pytest

from schatten import Conflict, InvalidInput, NotFound, Sketch, Unanswerable
from sketches.spec import Spec
from sketches.state import State
from tests.matrices import family, holds, stream
from tests.processes import arrow, problem, run
from tests.processes import family as processes

approx = pytest.approx


def test_the_service_equals_the_library_bit_for_bit(service, rng):
    matrix, local = service.create(size=256), Sketch(size=256)
    before = {w["pid"]: w["updates"] for w in service.workers()}
    for version in range(1, 21):
        local.update(*(columns := stream(10_000, rng)))
        assert service.post(matrix, content=arrow(*columns)).json() == {"accepted": 10_000, "version": version}
    assert matrix.export().to_bytes() == local.to_bytes()
    shares = [w["updates"] - before[w["pid"]] for w in service.workers()]
    assert sum(shares) == 200_000
    assert min(shares) > 0
    for method, arguments in {
        "schatten": [np.inf],
        "ky_fan": [3],
        "rank": [],
        "entropy": [],
        "stable_rank": [],
        "effective_rank": [],
        "spectral_sum": ["fair", 3],
    }.items():
        remote, here = (getattr(one, method)(*arguments, confidence=0.9) for one in (matrix, local))
        assert astuple(remote)[:4] == approx(astuple(here)[:4], rel=1e-3)
    assert list(map(float, matrix.singular_values(3))) == approx(list(map(float, local.singular_values(3))), rel=1e-3)


def test_an_answer_holds_exactly_the_batches_of_its_version(service):
    matrix = service.create(shape=(1, 1))

    def send_and_ask(_):
        version = service.post(matrix, json={"updates": [[0, 0, 1]]}).json()["version"]
        answer = matrix.schatten(1)
        assert answer.estimate == answer.version >= version
        return version

    with ThreadPoolExecutor(8) as pool:
        assert sorted(pool.map(send_and_ask, range(200))) == list(range(1, 201))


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


def test_a_bad_batch_changes_nothing(service):
    matrix = service.create(shape=(3, 3))
    assert "updates[1]: row 3" in problem(service.post(matrix, json={"updates": [[0, 0, 1], [3, 0, 1]]}), 422)
    assert "colums" in problem(service.post(matrix, content="0,1", params={"colums": "row,col"}), 422)
    assert "base" in problem(service.post(matrix, content="0,1", params={"base": "2"}), 422)
    assert "--data-binary" in problem(service.post(matrix, files={"file": b"0,1"}), 422)
    assert "confidance" in problem(service.get(matrix, "rank", confidance=0.9), 422)
    assert "p:" in problem(service.get(matrix, "schatten"), 422)
    problem(service.http.post(f"/v1/matrices/{matrix.name}/rank"), 405)
    assert (matrix.info()["version"], matrix.rank().upper) == (0, 0)


def test_a_compressed_body_in_chunks(service):
    matrix, body = service.create(shape=(2, 2)), gzip.compress(b"1 1 3\n2 2 4\n")
    assert service.post(matrix, content=iter([body[:9], body[9:]]), params={"base": 1}).json()["accepted"] == 2
    assert float(matrix.schatten(2)) == 5


def test_a_client_that_hangs_up_changes_nothing(service):
    matrix = service.create(shape=(2, 2))
    with socket.create_connection(("127.0.0.1", service.http.base_url.port)) as connection:
        head = f"POST /v1/matrices/{matrix.name}/updates HTTP/1.1\r\nHost: x\r\n"
        head += "Idempotency-Key: k\r\nContent-Length: 12\r\n\r\n"
        connection.sendall(head.encode() + b"0,0,1\n")
    assert service.post(matrix, content="0,0,1\n1,1,1\n", headers={"Idempotency-Key": "k"}).json() == {
        "accepted": 2,
        "version": 1,
    }
    assert float(matrix.schatten(1)) == 2


def test_slow_bodies_of_unknown_length_hold_up_nobody(service, rng):
    matrix = service.create(size=8)
    with ExitStack() as stack:
        for _ in range(3):
            connection = stack.enter_context(socket.create_connection(("127.0.0.1", service.http.base_url.port)))
            head = f"POST /v1/matrices/{matrix.name}/updates HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\n"
            connection.sendall(head.encode() + b"4\r\n0,0\n\r\n")
        assert service.post(matrix, content=arrow(*stream(10_000, rng))).json() == {"accepted": 10_000, "version": 1}


def test_a_posted_sketch_cannot_overflow_the_total(service):
    matrix, sketch = service.create(shape=(1, 1)), Sketch._of(State(Spec((1, 1)), np.array([1e250]), 0))
    matrix.merge(sketch)
    matrix.merge(sketch)
    with pytest.raises(InvalidInput, match="sums within"):
        matrix.merge(matrix.export())
    assert float(matrix.schatten(1)) == 2e250


def test_a_key_counts_once_however_many_race(service, rng):
    matrix, body = service.create(size=64), arrow(*stream(100_000, rng))

    def post(content, **params):
        return service.post(matrix, content=content, headers={"Idempotency-Key": "once"}, params=params)

    with ThreadPoolExecutor(6) as pool:
        assert {reply.status_code for reply in pool.map(post, [body] * 6)} <= {200, 409}
    assert post(body).json() == {"accepted": 100_000, "version": 1}
    assert "Idempotency-Key" in problem(post("0,0"), 422)
    assert "Idempotency-Key" in problem(post(body, base=0), 422)
    assert matrix.info()["updates"] == 100_000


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


def test_text_keys_mean_the_same_in_every_form(service):
    matrix, local = service.create(keys="text", size=64), Sketch(keys="text", size=64)
    local.update(["zoë", "zoë", "zoë"], ["007", "7", "7"], [3, 4, 5])
    matrix.update(["zoë"], ["007"], [3])
    service.post(matrix, json={"updates": [["zoë", 7, 4]]})
    service.post(matrix, content="zoë,7,5\n")
    assert matrix.export().to_bytes() == local.to_bytes()


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Origin": "https://other.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Origin": "http://rebound.example", "Host": "rebound.example"}, 403),
        ({"Origin": "http://localhost:8", "Host": "localhost:8"}, 200),
    ],
)
def test_only_the_same_site_may_write(service, headers, status):
    assert service.post(service.create(shape=(1, 1)), content="0,0", headers=headers).status_code == status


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
