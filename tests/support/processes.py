"""Real services and Dask clusters on loopback, for the tests and the benchmarks."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import time
import uuid
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import psutil
import pyarrow as pa

from schatten import Client
from tests.support.reading import ipc

ROOT = Path(__file__).parents[2]
ENV = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
NGINX = shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin")
QUIET_DASK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with suppress(httpx.TransportError):
            result = condition()
            if result:
                return result
        time.sleep(0.02)
    raise TimeoutError(f"waited {seconds} s")


def sample(response, start):
    """Return the value, as written, of the one line of metrics that begins with `start`."""
    (line,) = (line for line in response.text.splitlines() if line.startswith(start))
    return line.split()[1]


def family(pid):
    with suppress(psutil.NoSuchProcess):
        return [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]
    return []


def signalled(pid, number):
    for process in family(pid):
        with suppress(psutil.NoSuchProcess):
            process.send_signal(number)


def kill(pid):
    signalled(pid, signal.SIGKILL)


def listening_ports(*pids):
    """Return the ports on which these processes and their children listen."""
    sockets = (one for pid in pids for process in family(pid) for one in process.net_connections())
    return {one.laddr.port for one in sockets if one.status == psutil.CONN_LISTEN}


def takes_plain_dask(port):
    """Say whether a port speaks Dask's protocol without TLS. Such a server greets whatever it is sent."""
    with socket.create_connection(("127.0.0.1", port), timeout=60) as connection, suppress(ConnectionResetError):
        connection.sendall(b"GET / HTTP/1.0\r\n\r\n")
        return b"pickle-protocol" in connection.recv(4096)
    return False


def run(*command, env=None, **options):
    return subprocess.run(
        list(map(str, command)), env=os.environ | ENV | (env or {}), capture_output=True, text=True, **options
    )


@contextmanager
def background(*command, folder, env=None):
    with (folder / "background.log").open("a") as log:
        process = subprocess.Popen(
            list(map(str, command)), cwd=folder, env=os.environ | ENV | (env or {}), stdout=log, stderr=log
        )
    try:
        yield process
    finally:
        kill(process.pid)
        process.wait()


def nginx(folder, port, server):
    """`server` has the directives of its one server. It runs as one process, which can write to a test's folder."""
    temporary = "".join(f"{name}_temp_path {name};" for name in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    http = f"access_log access.log; {temporary} server {{ listen 127.0.0.1:{port}; {server} }}"
    (folder / "nginx.conf").write_text(f"daemon off; master_process off; pid pid; events {{}} http {{ {http} }}")
    return background(NGINX, "-p", folder, "-c", "nginx.conf", "-e", "stderr", folder=folder)


def scheduler(folder, port, *flags):
    return background("dask", "scheduler", "--port", port, *QUIET_DASK, *flags, folder=folder)


def worker(folder, address, *flags):
    return background("dask", "worker", address, "--no-nanny", "--nthreads", 1, *QUIET_DASK, *flags, folder=folder)


def arrow(rows, cols, deltas, **others):
    return ipc(pa.table({"row": rows, "col": cols, "delta": deltas} | others))


def problem(response, status):
    assert (response.status_code, response.headers["content-type"]) == (status, "application/problem+json"), (
        response.text
    )
    return response.json()["detail"]


class Service:
    def __init__(self, folder, wait=True, verify=True, **settings):
        self.folder, self.wait = Path(folder), wait
        self.data, self.log = self.folder / "data", self.folder / "serve.log"
        port = free_port()
        settings = (
            {"port": port, "data_dir": self.data} | ({} if "scheduler" in settings else {"workers": 2}) | settings
        )
        self.env = {f"SCHATTEN_{name.upper()}": str(value) for name, value in settings.items()}
        self.url = f"{'https' if 'tls_cert' in settings else 'http'}://127.0.0.1:{port}"
        self.http = httpx.Client(base_url=self.url, timeout=120, verify=verify)
        self.client = Client(self.url, settings.get("token"), retry_for=120)

    def start(self):
        with self.log.open("a") as log:
            self.process = subprocess.Popen(
                ["schatten", "serve"], cwd=self.folder, env=os.environ | ENV | self.env, stdout=log, stderr=log
            )
        route = "/readyz" if self.wait else "/healthz"
        wait_for(lambda: self.process.poll() is not None or self.http.get(route).is_success)
        assert self.process.poll() is None, self.log.read_text()
        return self

    __enter__ = start

    def stop(self):
        self.process.terminate()
        self.process.wait()

    def connect(self):
        return socket.create_connection(("127.0.0.1", self.http.base_url.port), timeout=60)

    def crash(self):
        kill(self.process.pid)
        self.process.wait()

    def __exit__(self, *_):
        self.crash()
        self.client.close()
        self.http.close()

    def create(self, **spec):
        return self.client.create(uuid.uuid4().hex, **spec)

    def post(self, matrix, route="updates", **request):
        return self.http.post(f"/v1/matrices/{matrix.name}/{route}", **request)

    def get(self, matrix, route, **params):
        return self.http.get(f"/v1/matrices/{matrix.name}/{route}", params=params)

    def workers(self):
        return self.http.get("/v1/cluster").json()["workers"]

    def metric(self, name):
        return float(sample(self.http.get("/metrics"), f"schatten_{name} "))

    def cli(self, *arguments, **options):
        return run("schatten", *arguments, env={"SCHATTEN_URL": self.url}, **options)
