"""HTTP as real clients speak it: upgrades, chunks, encodings, methods and names."""

import asyncio
import gc
import json
import re
import socket
import weakref
import zlib
from urllib.parse import urljoin

import httpx
import pytest
from fastapi import Request, Response

from schatten import InvalidInput, Unavailable
from schatten_service.http import bodies
from schatten_service.http.budget import Budget, Share
from schatten_service.http.guard import Guard
from schatten_service.settings import Settings
from tests.support.processes import problem, run

OFFER = "Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAMAAABk\r\n"


def test_curl_is_served_when_it_offers_http_2(service, tmp_path):
    def curl(*arguments):
        return json.loads(run("curl", "-sS", "--noproxy", "*", "--http2", *arguments).stdout)

    url = f"{service.url}/v1/matrices/h2c"
    assert curl("-X", "PUT", url, "-d", '{"shape": [3, 3]}')["shape"] == [3, 3]
    (path := tmp_path / "long.csv").write_text("1,1,1\n" * 300_000)  # long enough for Expect: 100-continue
    for more in ([], ["-H", "Transfer-Encoding: chunked"]):
        assert curl(f"{url}/updates", "--data-binary", f"@{path}", *more)["accepted"] == 300_000
    assert curl(f"{url}/schatten?p=1")["estimate"] == 600_000


@pytest.mark.parametrize("step", [1, 10**4])
def test_pipelined_upgrade_offers_are_served_however_the_bytes_arrive(service, step):
    matrix = service.create(shape=(1, 1))
    head = f"POST /v1/matrices/{matrix.name}/updates HTTP/1.1\r\nHost: localhost\r\n{OFFER}Content-Length: 6\r\n"
    data = f"{head}\r\n0,0,3\n{head}Connection: close\r\n\r\n0,0,4\n".encode()
    with service.connect() as connection:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for start in range(0, len(data), step):
            connection.sendall(data[start : start + step])
        assert connection.makefile("rb").read().count(b'"accepted":1') == 2
    assert float(matrix.schatten(1)) == 7


def test_a_tunnel_is_refused(service):
    with service.connect() as connection:
        connection.sendall(b"CONNECT localhost:1 HTTP/1.1\r\nHost: localhost\r\n\r\n")
        assert connection.makefile("rb").read().startswith(b"HTTP/1.1 400")


def arriving(chunks, **headers):
    left = list(chunks)

    async def receive():
        await asyncio.sleep(0)
        return {"type": "http.request", "body": left.pop(0), "more_body": bool(left)}

    listed = [(name.replace("_", "-").encode(), str(value).encode()) for name, value in headers.items()]
    return Request({"type": "http", "headers": listed, "state": {}}, receive)


@pytest.mark.parametrize("declared", [7, 10**6])
def test_a_body_shorter_than_declared_is_refused(declared):
    async def receive():
        async with bodies.Upload(arriving([b"0,0,1\n"], content_length=declared), 10**7):
            pass

    with pytest.raises(InvalidInput, match="6 came"):
        asyncio.run(receive())


def test_bodies_of_unknown_length_all_finish_within_the_budget(monkeypatch):
    monkeypatch.setattr("schatten_service.http.budget.GRAIN", 1000)
    limit, chunk, held = 10**6, bytes(10**5), []
    budget = Budget(2 * limit, timeout=5)

    async def receive(**headers):
        async with bodies.Upload(arriving([chunk] * 10, **headers), limit, budget) as body:
            held.append(sum(share.held for share in budget._shares))
            await asyncio.sleep(0.001)
            return len(body)

    async def together():
        return await asyncio.gather(*(receive() for _ in range(12)), *(receive(content_length=limit) for _ in range(3)))

    assert asyncio.run(together()) == [limit] * 15
    assert limit < max(held) <= 2 * limit


@pytest.mark.parametrize(("sent", "evicted"), [(6, 0), (10**5, 0), (7 * 10**6, 1)])
def test_a_slow_upload_holds_only_what_it_has_sent_and_only_while_nobody_needs_it(sent, evicted):
    limit, budget = 10**7, Budget(2 * 10**7, timeout=60)

    async def receive(request):
        async with bodies.Upload(request, limit, budget) as body:
            return len(body)

    def stalling():
        request, left = arriving([], content_length=limit), [bytes(sent)]

        async def next_piece():
            if not left:
                await asyncio.Event().wait()
            return {"type": "http.request", "body": left.pop(), "more_body": True}

        return Request(request.scope, next_piece)

    async def together():
        slow = [asyncio.create_task(receive(stalling())) for _ in range(2)]
        await asyncio.sleep(0.01)
        assert await receive(arriving([bytes(10**6)] * 10, content_length=limit)) == limit
        return [task.exception() for task in slow if task.done()]

    assert [type(error) for error in asyncio.run(together())] == [Unavailable] * evicted


@pytest.mark.parametrize("with_head", [0, 1000, 200_000])
def test_a_long_body_keeps_its_order_however_it_arrives(service, with_head):
    """Some of it comes before the route is ready, and the next request follows at once."""
    matrix, body = service.create(shape=(1000, 1)), "".join(f"{n % 1000},0,{n}\n" for n in range(100_000)).encode()
    head = f"POST /v1/matrices/{matrix.name}/updates HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(body)}\r\n"
    with service.connect() as connection:
        connection.sendall(f"{head}\r\n".encode() + body[:with_head])
        service.http.get("/healthz")
        connection.sendall(body[with_head:] + f"{head}Connection: close\r\n\r\n".encode() + body)
        assert connection.makefile("rb").read().count(b'"accepted":100000') == 2
    assert matrix.export()._state.values.tolist() == [2 * sum(range(row, 100_000, 1000)) for row in range(1000)]


@pytest.mark.parametrize("count", [10, 500_000])
@pytest.mark.parametrize("version", ["1.0", "1.1", "1.1\r\nConnection: close"])
def test_a_batch_that_counts_is_acknowledged_whatever_follows_it(service, version, count):
    matrix, body = service.create(shape=(1, 1)), b"0,0,1\n" * count
    head = f"POST /v1/matrices/{matrix.name}/updates HTTP/{version}\r\nHost: localhost\r\n"
    head += f"Content-Length: {len(body)}\r\n\r\n"
    with service.connect() as connection:
        connection.sendall(head.encode() + body + b"0,0,5\n")
        reply = connection.makefile("rb").read()
    assert (reply[:12], reply.count(b"HTTP/")) == (b"HTTP/1.1 200", 1)
    assert float(matrix.schatten(1)) == count


def test_a_deflated_body_is_accepted(service):
    matrix = service.create(shape=(1, 1))
    service.post(matrix, content=zlib.compress(b"0,0,3\n"), headers={"Content-Encoding": "Deflate"})
    service.post(
        matrix, "sketch", content=zlib.compress(matrix.export().to_bytes()), headers={"Content-Encoding": "deflate"}
    )
    assert float(matrix.schatten(1)) == 6


def test_head_is_get_without_the_body(service):
    for path in ("/healthz", "/readyz", "/", "/docs", "/v1/matrices", "/v1/matrices/absent", "/dashboard/main.js"):
        head, get = service.http.head(path), service.http.get(path)
        assert (head.status_code, head.content) == (get.status_code, b"")
        assert int(head.headers["content-length"]) == len(get.content)


@pytest.mark.parametrize(
    ("path", "methods"),
    [
        ("/v1/matrices/a", "DELETE, GET, HEAD, PATCH, PUT"),
        ("/v1/matrices/a/sketch", "GET, HEAD, POST"),
        ("/v1/matrices/a/updates", "POST"),
        ("/dashboard/main.js", "GET, HEAD"),
    ],
)
def test_allow_lists_every_method(service, path, methods):
    problem(reply := service.http.request("TRACE", path), 405)
    assert reply.headers["allow"] == methods


def test_the_api_reference_works_behind_a_path_prefix(service):
    assert 'data-schema="openapi.json"' in service.http.get("/docs").text
    (server,) = service.http.get("/openapi.json").json()["servers"]
    assert urljoin("http://gateway/schatten/openapi.json", server["url"]) == "http://gateway/schatten/"


def test_control_characters_in_an_unknown_field_are_escaped(service):
    assert "\\x1b[31m" in problem(service.http.put("/v1/matrices/bad", json={"\x1b[31m": 1}), 422)
    assert "\\x07" in problem(service.get(service.create(), "rank", **{"\x07": 1}), 422)


@pytest.mark.parametrize(
    ("host", "path", "status"),
    [
        *((host, "/v1/matrices", 200) for host in ("Coordinator:8000", "a.example.", "site.example", "10.1.2.3:80")),
        *((host, "/v1/matrices", 200) for host in ("localhost", "a.localhost:1", "[::1]:8000")),
        *((host, "/v1/matrices", 403) for host in ("b.example", "coordinator.example", "localhost.example", "[")),
        *(("b.example", path, 403) for path in ("/", "/metrics", "/docs")),
        *(("b.example", path, 200) for path in ("/healthz", "/readyz")),
    ],
)
def test_only_known_host_names_are_accepted(host, path, status):
    async def status_of(method, **headers):
        guard = Guard(Response(), Settings(hosts="coordinator, a.example,", origins="https://site.example:8443"))
        async with httpx.AsyncClient(transport=httpx.ASGITransport(guard), base_url="http://localhost") as client:
            return (await client.request(method, path, headers={"Host": host, **headers})).status_code

    assert asyncio.run(status_of("GET")) == status
    if host.startswith("Coordinator") or status == 403:
        assert asyncio.run(status_of("POST", Origin=f"http://{host}")) == status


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


def test_large_bodies_leave_room_for_a_small_one():
    budget, shares = Budget(512 << 20, timeout=1), [Share(200 << 20, list) for _ in range(3)]
    for share in shares:
        while share.held < share.claim and budget.try_to_grow(share, share.held + 1):
            pass
    assert (shares[2].held < 200 << 20, budget.try_to_grow(Share(8 << 20, list), 8 << 20)) == (True, True)


def test_a_body_is_freed_without_the_collector():
    async def receive():
        async with bodies.Upload(arriving([bytes(10**6)]), 10**7, Budget(10**8, timeout=1)) as body:
            return weakref.ref(body.obj)

    gc.disable()
    try:
        assert asyncio.run(receive())() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("piece", [1 << 12, 1 << 22])
def test_requests_that_follow_a_large_body_on_its_connection_are_served(service, piece):
    """The rest of such a body goes past the parser, which must then take up the next request."""
    matrix, body = service.create(), b"1,2,1\n" * 200_000
    head = "POST /v1/matrices/{}/updates HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n"
    requests = b"".join(head.format(name, len(body)).encode() + body for name in (matrix.name, "absent", matrix.name))
    requests += b"GET /healthz HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n"
    with service.connect() as connection:
        for start in range(0, len(requests), piece):
            connection.sendall(requests[start : start + piece])
        replies = connection.makefile("rb").read()
    assert re.findall(rb"HTTP/1.1 (\d+)", replies) == [b"200", b"404", b"200", b"200"]
    assert matrix.schatten(2) == 400_000
