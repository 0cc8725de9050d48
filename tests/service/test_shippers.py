"""A real web server writes a log, and a real shipper sends it."""

import json
import re
import shutil
import socket
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import httpx
import pytest

from schatten_sketches.timeline.times import written
from tests.support.processes import NGINX, ROOT, background, free_port, nginx, wait_for
from tests.support.streams import T

pytestmark = pytest.mark.slow

SYSLOG_NG = shutil.which("syslog-ng") or shutil.which("syslog-ng", path="/usr/sbin")


@pytest.mark.skipif(not (NGINX and SYSLOG_NG), reason="the shipper's test needs nginx and syslog-ng")
def test_syslog_ng_ships_what_nginx_logs_with_a_flood_and_a_bad_line(service, tmp_path):
    matrix, port, log = service.create(keys="text", window="1h"), free_port(), tmp_path / "access.log"
    shipping = (ROOT / "examples/syslog-ng.conf").read_text().replace("/var/log/nginx/access.log", str(log))
    shipping = shipping.replace("http://127.0.0.1:8000/v1/matrices/access", f"{service.url}/v1/matrices/{matrix.name}")
    (tmp_path / "syslog-ng.conf").write_text(shipping)
    own_files = [f"--{name}={tmp_path / name}" for name in ("persist-file", "pidfile", "control")]

    with (
        nginx(tmp_path, port, "return 204;"),
        background(
            SYSLOG_NG, "--foreground", "--no-caps", "-f", tmp_path / "syslog-ng.conf", *own_files, folder=tmp_path
        ),
        httpx.Client(base_url=f"http://127.0.0.1:{port}", headers={"User-Agent": 'a "quoted" agent'}) as browser,
    ):
        wait_for(lambda: browser.get("/home?n=0"))
        with socket.create_connection(("127.0.0.1", port)) as garbage:
            garbage.sendall(b"\x16\x03\x01 nonsense\r\n\r\n")
            garbage.recv(1)
        for n in range(1, 30):
            browser.get("/shop" if n % 3 else "/home", params={"n": n})
        wait_for(lambda: matrix.info()["updates"] >= 30)
        flood = log.read_text().splitlines(keepends=True)[-1] * 25_000
        with log.open("a") as file:
            file.write(f"{flood}a bad line\n{flood}")
        wait_for(lambda: matrix.info()["updates"] >= 50_030)
    assert [tuple(entry.values()) for entry in matrix.entries()["entries"]] == [
        ("127.0.0.1", "/shop", 50_020),
        ("127.0.0.1", "/home", 10),
    ]


def test_a_retry_that_overtakes_its_request_gets_its_receipt(service):
    matrix, body = service.create(), "1,2,3\n" * 500_000
    post = partial(service.http.post, f"/v1/matrices/{matrix.name}/updates?idempotency=body", content=body)
    with ThreadPoolExecutor(4) as pool:
        replies = [pool.submit(post) for _ in range(4)]
    assert [reply.result().json() for reply in replies] == [{"accepted": 500_000, "version": 1}] * 4


def test_the_records_of_the_manuals_recipe_for_fluent_bit_are_read(service):
    creation = re.search(r"matrices/web -d '(.*?)'\n", (ROOT / "docs/logs.md").read_text(), re.DOTALL)[1]
    matrix = service.create(**json.loads(creation.replace("'\\''", "'")))
    record = {"date": T + 0.5, "offset": 0, "remote": "192.0.2.1", "method": "GET", "path": "/a?b=1", "code": "200"}
    service.http.post(f"/v1/matrices/{matrix.name}/updates", content=f'{json.dumps(record)}\n{{"log": "bad"}}\n')
    assert [tuple(entry.values()) for entry in matrix.entries()["entries"]] == [("192.0.2.1", "/a", 1)]
    assert [window["start"] for window in matrix.windows()] == [written(T // 300 * 300)]
