"""A real web server writes a log, and a real shipper sends it."""

import shutil
import socket

import httpx
import pytest

from tests.support.processes import ROOT, background, free_port, wait_for

NGINX, SYSLOG_NG = (shutil.which(name) or shutil.which(name, path="/usr/sbin") for name in ("nginx", "syslog-ng"))

pytestmark = pytest.mark.skipif(not (NGINX and SYSLOG_NG), reason="the shipper's test needs nginx and syslog-ng")


def test_syslog_ng_ships_what_nginx_logs(service, tmp_path):
    matrix, port, log = service.create(keys="text", window="1h"), free_port(), tmp_path / "access.log"
    folders = "".join(f"{name}_temp_path {name};" for name in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    server = f"server {{ listen 127.0.0.1:{port}; return 204; }}"
    (tmp_path / "nginx.conf").write_text(
        f"daemon off; pid pid; events {{}} http {{ access_log {log}; {folders} {server} }}"
    )
    shipping = (ROOT / "examples/syslog-ng.conf").read_text().replace("/var/log/nginx/access.log", str(log))
    shipping = shipping.replace("http://127.0.0.1:8000/v1/matrices/access", f"{service.url}/v1/matrices/{matrix.name}")
    (tmp_path / "syslog-ng.conf").write_text(shipping)
    own_files = [f"--{name}={tmp_path / name}" for name in ("persist-file", "pidfile", "control")]

    with (
        background(NGINX, "-p", tmp_path, "-c", "nginx.conf", "-e", "stderr", folder=tmp_path),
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
    assert [tuple(entry.values()) for entry in matrix.entries()["entries"]] == [
        ("127.0.0.1", "/shop", 20),
        ("127.0.0.1", "/home", 10),
    ]
