"""The client's retries, sketching at the edge, and bulk ingest."""

import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import dask.array
import dask.dataframe
import distributed
import numpy as np
import pandas as pd
import pytest

from schatten import Client, Conflict, InvalidInput, Sketch, Unavailable, _bulk, _http, sketch_partitions
from tests.matrices import stream
from tests.processes import free_port, run, scheduler, wait_for, worker


@contextmanager
def unreliable(service, faults):
    """A proxy that, for each write in turn, is busy; or passes it on, then loses the reply or gives a status."""

    class Handler(BaseHTTPRequestHandler):
        def relay(self):
            body = self.rfile.read(int(self.headers.get("content-length", 0)))
            fault = faults.pop(0) if self.command != "GET" and faults else None
            reply = fault == "busy" or service.http.request(
                self.command, self.path, content=body, headers=dict(self.headers)
            )
            if fault != "lost":
                self.send_response(503 if fault == "busy" else fault or reply.status_code)
                if fault:
                    self.send_header("Retry-After", "0.07")
                self.end_headers()
                self.wfile.write(b"" if fault else reply.content)

        do_GET = do_POST = do_PUT = do_DELETE = relay  # noqa: N815

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"127.0.0.1:{server.server_port}"
        server.shutdown()


def test_a_retry_counts_once_and_waits_as_told(service, monkeypatch):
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


def test_an_absent_service():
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


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("dask"), free_port()
    address = f"tcp://127.0.0.1:{port}"
    with (
        scheduler(folder, port),
        worker(folder, address),
        distributed.Client(address, timeout=60, set_as_default=False) as client,
    ):
        yield client


def test_bulk_ingest_equals_the_stream(cluster, service, tmp_path, rng, monkeypatch):
    monkeypatch.setattr(_bulk, "TASK_ROWS", 2000)
    frame = pd.DataFrame(dict(zip(("row", "col", "delta"), stream(20_000, rng), strict=True)))
    expected, folder = Sketch(size=64), tmp_path / "parts"
    expected.update(frame)
    folder.mkdir()
    (folder / "_SUCCESS").write_text("done")
    frame[:15_000].to_parquet(folder / "a.parquet", row_group_size=900)
    frame[15_000:].to_csv(folder / "b.csv.gz")
    for source in (folder, [str(folder / "*.parquet"), folder / "b.csv.gz"], dask.dataframe.from_pandas(frame, 7)):
        assert sketch_partitions(source, client=cluster, size=64).to_bytes() == expected.to_bytes()
    table = dask.array.from_array(frame.to_numpy(), chunks=(3000, 2))
    assert sketch_partitions(table, columns="row,col,delta", size=64).to_bytes() == expected.to_bytes()

    for _ in range(2):
        assert (
            service.cli("push", "bulk", folder, "--scheduler", cluster.scheduler.address, "--size", 64).returncode == 0
        )
    assert service.client.matrix("bulk").export().to_bytes() == expected.to_bytes()

    (folder / "c.csv").write_text("1,2,3\n1,2,x\n")
    failed = run("schatten", "estimate", folder, "--scheduler", cluster.scheduler.address)
    assert (failed.returncode, "c.csv: line 2" in failed.stderr, "Traceback" in failed.stderr) == (1, True, False)


def test_a_dask_array_is_the_matrix_and_a_task_run_again_counts_once(cluster, tmp_path, rng):
    def flaky(block, block_id):
        if block_id == (1, 1) and not (mark := tmp_path / "failed").exists():
            mark.touch()
            raise OSError
        return block

    a, expected = rng.integers(0, 5, (50, 11)), Sketch(size=16)
    expected.update(a)
    with dask.annotate(retries=1):
        source = dask.array.from_array(a, chunks=(20, 3)).map_blocks(flaky, meta=a[:0, :0])
        assert sketch_partitions(source, client=cluster, size=16).to_bytes() == expected.to_bytes()
    assert (tmp_path / "failed").exists()
