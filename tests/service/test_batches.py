"""A batch counts wholly and once, or not at all."""

import gzip
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import astuple

import numpy as np
import pytest

from schatten import InvalidInput, Sketch
from schatten_sketches.spec import Spec
from schatten_sketches.state import State
from tests.support.matrices import stream
from tests.support.processes import arrow, problem
from tests.support.reading import lines

approx = pytest.approx


def test_the_reply_has_the_note_again_on_a_retry(service):
    matrix, request = service.create(), {"params": {"skip_bad_lines": True}, "headers": {"Idempotency-Key": "k"}}
    first, again = (service.post(matrix, content="a,b,phase\n1,2,3\n1,2\n4,5,6\n", **request).json() for _ in range(2))
    assert first == again
    assert (first["accepted"], first["skipped"]) == (2, 1)
    assert "line 3 has 2 cells" in first["note"]
    refusal = service.post(service.create(), content=lines("{i},{j},{w},{t}"))
    assert "columns=row,col,delta,-" in problem(refusal, 422)
    assert refusal.json()["cures"][0]["options"] == {"columns": "row,col,delta,-"}


def test_the_service_equals_the_library_bit_for_bit(service, rng):
    matrix, local = service.create(size=256), Sketch(size=256)
    for earlier in service.client.matrices():  # their batches must not count among the shares
        service.client.matrix(earlier["name"]).export()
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


def test_a_compressed_body_is_read_from_a_chunked_request(service):
    matrix, body = service.create(shape=(2, 2)), gzip.compress(b"1 1 3\n2 2 4\n")
    assert service.post(matrix, content=iter([body[:9], body[9:]]), params={"base": 1}).json()["accepted"] == 2
    assert float(matrix.schatten(2)) == 5


def test_a_client_that_hangs_up_changes_nothing(service):
    matrix = service.create(shape=(2, 2))
    with service.connect() as connection:
        head = f"POST /v1/matrices/{matrix.name}/updates HTTP/1.1\r\nHost: localhost\r\n"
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
            connection = stack.enter_context(service.connect())
            head = f"POST /v1/matrices/{matrix.name}/updates HTTP/1.1\r\nHost: localhost\r\n"
            connection.sendall(head.encode() + b"Transfer-Encoding: chunked\r\n\r\n4\r\n0,0\n\r\n")
        assert service.post(matrix, content=arrow(*stream(10_000, rng))).json() == {"accepted": 10_000, "version": 1}


def test_a_posted_sketch_cannot_overflow_the_total(service):
    matrix, sketch = service.create(shape=(1, 1)), Sketch._of(State(Spec((1, 1)), np.array([1e250]), 0))
    matrix.merge(sketch)
    matrix.merge(sketch)
    with pytest.raises(InvalidInput, match="sums within"):
        matrix.merge(matrix.export())
    assert float(matrix.schatten(1)) == 2e250


def test_concurrent_requests_with_one_idempotency_key_count_once(service, rng):
    matrix, body = service.create(size=64), arrow(*stream(100_000, rng))

    def post(content, **params):
        return service.post(matrix, content=content, headers={"Idempotency-Key": "once"}, params=params)

    with ThreadPoolExecutor(6) as pool:
        assert {reply.status_code for reply in pool.map(post, [body] * 6)} <= {200, 409}
    assert post(body).json() == {"accepted": 100_000, "version": 1}
    assert "Idempotency-Key" in problem(post("0,0"), 422)
    assert "Idempotency-Key" in problem(post(body, base=0), 422)
    assert matrix.info()["updates"] == 100_000


def test_text_keys_mean_the_same_in_every_form(service):
    matrix, local = service.create(keys="text", size=64), Sketch(keys="text", size=64)
    local.update(["zoë", "zoë", "zoë"], ["007", "7", "7"], [3, 4, 5])
    matrix.update(["zoë"], ["007"], [3])
    service.post(matrix, json={"updates": [["zoë", 7, 4]]})
    service.post(matrix, content="zoë,7,5\n")
    assert matrix.export().to_bytes() == local.to_bytes()
