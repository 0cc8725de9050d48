"""Real processes fail in mid-stream, and the sketch still equals an undisturbed one bit for bit."""

import resource
import sqlite3
import ssl
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import distributed
import psutil
import pytest
import trustme

from schatten import Client, OutOfSpace, Sketch, Unauthorized, Unavailable
from tests.support.in_process import Harness
from tests.support.matrices import stream
from tests.support.processes import Service, arrow, family, free_port, kill, problem, run, scheduler, wait_for, worker

pytestmark = pytest.mark.slow


class Stream:
    def __init__(self, service, rng):
        self.matrix, self.expected, self.rng = service.create(size=128), Sketch(size=128), rng

    def send(self, batches=6):
        for _ in range(batches):
            self.expected.update(*(columns := stream(5000, self.rng)))
            self.matrix.update(*columns)

    def through(self, fault):
        """Workers hold undrained batches when the fault comes, and more arrive during it."""
        self.send()
        with ThreadPoolExecutor(1) as pool:
            sending = pool.submit(self.send, 20)
            fault()
            sending.result()
        self.verify()

    def verify(self):
        assert self.matrix.export().to_bytes() == self.expected.to_bytes()
        assert self.matrix.info()["updates"] == self.expected.updates


def test_faults_of_a_local_cluster(tmp_path, rng):
    def freeze():
        (process := psutil.Process(service.workers()[0]["pid"])).suspend()
        wait_for(lambda: process.pid not in [w["pid"] for w in service.workers()])
        process.resume()
        wait_for(lambda: process.pid in [w["pid"] for w in service.workers()])

    with Service(tmp_path, worker_timeout=1.5) as service:
        flow = Stream(service, rng)
        flow.through(freeze)
        flow.through(lambda: kill(service.workers()[0]["pid"]))
        flow.through(lambda: [kill(w["pid"]) for w in service.workers()])
        assert service.metric("replayed_batches_total") > 0
        flow.through(lambda: (service.crash(), service.start()))

        second = run("schatten", "serve", "--port", 0, "--data-dir", service.data)
        assert (second.returncode, "another coordinator" in second.stderr) == (1, True)

        flow.send()
        children = family(service.process.pid)[1:]
        service.process.terminate()
        assert service.process.wait(60) == 0
        wait_for(lambda: all(not p.is_running() or p.status() == psutil.STATUS_ZOMBIE for p in children))
        service.start()
        flow.verify()


def test_faults_of_a_stock_cluster(tmp_path, rng):
    port = free_port()
    address = f"tcp://127.0.0.1:{port}"

    def add_worker():
        process = stack.enter_context(worker(tmp_path, address))
        wait_for(lambda: process.pid in [w["pid"] for w in service.workers()])

    def retire_worker():
        with distributed.Client(address) as client:
            assert client.retire_workers([service.workers()[0]["address"]], close_workers=True)

    def restart_scheduler():
        kill(first.pid)
        wait_for(lambda: service.http.get("/readyz").status_code == 503)
        stack.enter_context(scheduler(tmp_path, port))
        add_worker()

    with ExitStack() as stack:
        first = stack.enter_context(scheduler(tmp_path, port))
        service = stack.enter_context(Service(tmp_path, wait=False, scheduler=address, patience=1))
        flow = Stream(service, rng)
        for refusal in (service.http.get("/readyz"), service.post(flow.matrix, content="0,0")):
            assert "no worker" in problem(refusal, 503)
            assert refusal.headers["retry-after"] == "1"
        add_worker()
        for fault in (add_worker, retire_worker, restart_scheduler):
            flow.through(fault)


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_size_limits_and_a_full_disk_refuse_batches_and_lose_none(tmp_path, rng):
    limits = {"max_body": "1MiB", "max_memory": "2MiB", "max_backlog": 1, "checkpoint_bytes": 1, "workers": 1}
    with Service(tmp_path, **limits) as service:
        flow = Stream(service, rng)
        flow.send(80)
        # There has been no query yet.
        wait_for(lambda: service.metric("checkpoints_total") > 0 and service.metric("log_bytes") < 400_000)
        assert "limit" in problem(service.post(flow.matrix, content=b" " * 2**21), 413)
        assert "limit" in problem(service.post(flow.matrix, content=iter([b" " * 2**19] * 3)), 413)
        with pytest.raises(OutOfSpace, match="SCHATTEN_MAX_MEMORY"):
            service.create(size=512)

        coordinator = psutil.Process(service.process.pid)
        coordinator.rlimit(resource.RLIMIT_FSIZE, (500_000, resource.RLIM_INFINITY))  # writes past it fail part way
        assert "full" in problem(
            service.post(flow.matrix, content=arrow(*stream(40_000, rng)[:2], rng.random(40_000))), 507
        )
        flow.verify()
        coordinator.rlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        flow.send()
        service.crash()
        service.start()
        flow.verify()


def test_a_token_works_with_tls_to_both_clients_and_dask(tmp_path):
    authority, ca, pem, port = trustme.CA(), tmp_path / "ca.pem", tmp_path / "key-and-chain.pem", free_port()
    authority.cert_pem.write_to_path(ca)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    address, tls = (
        f"tls://127.0.0.1:{port}",
        ["--protocol", "tls", "--tls-ca-file", ca, "--tls-cert", pem, "--tls-key", pem],
    )
    settings = {"token": "sesame", "tls_cert": pem, "scheduler": address, "dask_tls_ca": ca, "dask_tls_cert": pem}
    with (
        scheduler(tmp_path, port, *tls),
        worker(tmp_path, address, *tls),
        Service(tmp_path, verify=ssl.create_default_context(cafile=ca), **settings) as service,
    ):
        matrix = Client(service.url, "sesame", ca_file=str(ca)).create("a", shape=(1, 1))
        matrix.update(0, 0, 3)
        assert float(matrix.schatten(1)) == 3
        for token in (None, "sesam", "sésame"):
            with pytest.raises(Unauthorized):
                Client(service.url, token, ca_file=str(ca)).matrices()
        (tmp_path / "edges.csv").write_text("0,0,4\n")
        env = service.env | {"SCHATTEN_URL": service.url, "SCHATTEN_CA_FILE": str(ca)}
        pushed = run("schatten", "push", "a", tmp_path / "edges.csv", "--scheduler", address, env=env)
        assert (pushed.returncode, float(matrix.schatten(1))) == (0, 7)


def test_a_catalog_that_another_program_has_locked_is_not_taken_for_damaged(tmp_path):
    with Harness(tmp_path) as harness, closing(sqlite3.connect(tmp_path / "catalog.db")) as other:
        harness.request("PUT", "/v1/matrices/m")
        harness.coordinator.store.catalog.select("PRAGMA busy_timeout = 0")
        other.execute("BEGIN EXCLUSIVE")
        with pytest.raises(Unavailable, match="another program has locked"):
            harness.coordinator.store.catalog.receipt(1, "key")
