"""A stock Dask cluster's own rules: memory limits, the idle timeout and adaptive scaling."""

import time

import distributed
import pytest

from schatten import Sketch
from schatten_sketches.spec import Spec
from schatten_sketches.state import STATE_OVERHEAD
from tests.support.in_process import Harness, Link
from tests.support.processes import QUIET_DASK, Service, background, free_port, scheduler, wait_for, worker
from tests.support.streams import DAY
from tests.test_imports import LAYERS

pytestmark = pytest.mark.slow

IDLE = 4  # seconds


def test_a_cluster_in_use_stays_up_and_within_its_memory(tmp_path, rng):
    port = free_port()
    address = f"tcp://127.0.0.1:{port}"
    limited = ["dask", "worker", address, "--nthreads", 1, "--memory-limit", "500MB", *QUIET_DASK]
    with (
        Service(tmp_path, wait=False, scheduler=address) as service,
        scheduler(tmp_path, port, "--idle-timeout", f"{IDLE}s") as process,
        distributed.Client(address, timeout=60, set_as_default=False) as client,
    ):
        wait_for(lambda: client.sync(client.scheduler.adaptive_target) == 1)  # it asks for a first worker
        with background(*limited, folder=tmp_path):
            wait_for(service.workers)
            started, columns = time.monotonic(), rng.integers(0, 10**9, (2, 400_000))
            (expected := Sketch()).update(*columns)
            matrices = [service.create() for _ in range(36)]  # 340 MB
            for matrix in matrices:
                matrix.update(*columns)
            assert {float(matrix.schatten(2)) for matrix in matrices} == {float(expected.schatten(2))}
            assert service.metric("worker_losses_total") == 0
            time.sleep(max(started + 2 * IDLE - time.monotonic(), 0))
            assert process.poll() is None
            wait_for(lambda: not client.sync(client.scheduler.workers_to_close, n=1))
            assert client.submit(sum, [1, 2]).result(60) == 3  # the worker's one thread is free
            service.crash()
            wait_for(lambda: process.poll() is not None)


def test_a_worker_is_drained_before_it_is_full(tmp_path, monkeypatch):
    apply, most = Link.apply, []

    async def watched(link, *arguments):
        size = await apply(link, *arguments)
        most.append(len(link.shard._states))
        return size

    monkeypatch.setattr(Link, "apply", watched)
    # Three states of 32 bytes, while one of them takes twice that.
    monkeypatch.setattr(Link, "room", 128 + 3 * STATE_OVERHEAD)
    with Harness(tmp_path) as harness:
        for name in "abcdefghij":
            harness.create(name, Spec((2, 2)))
        for name in "abcdefghij" * 2:
            harness.run(harness.add(name, [0, 1], 1, 3))
        harness.run(harness.coordinator.pool.until(lambda: not harness.coordinator.pool.backlog.bytes, 60))
        assert {harness.total(name)[0].values[3] for name in "abcdefghij"} == {6}
    assert max(most) == 3


def test_a_scheduler_needs_no_schatten_and_a_paused_worker_is_not_used(tmp_path):
    (tmp_path / "bare.py").write_text(f"import sys\nsys.modules.update(dict.fromkeys({LAYERS}))\n")
    port = free_port()
    address = f"tcp://127.0.0.1:{port}"

    def set_pause(dask_worker, fraction):
        dask_worker.memory_manager.memory_pause_fraction = fraction

    with (
        scheduler(tmp_path, port, "--preload", "bare.py"),
        worker(tmp_path, address, "--memory-limit", "2GB"),
        Service(tmp_path, scheduler=address) as service,
        distributed.Client(address, timeout=60, set_as_default=False) as client,
    ):
        matrix = service.create(window="70d")
        matrix.update([0], [0], [3], time=time.time() - 70 * DAY)
        assert matrix.windows()[0]["top"].estimate == 3
        assert f'schatten_window_top{{matrix="{matrix.name}"}} 3.0' in service.http.get("/v1/metrics").text

        client.run(set_pause, fraction=0.001)
        wait_for(lambda: "paused" in service.http.get("/readyz").text)
        assert (service.workers(), service.metric("paused_workers")) == ([], 1)
        client.run(set_pause, fraction=0.9)
        matrix.update([0], [0], [1])
        assert (float(matrix.schatten(2)), service.metric("worker_losses_total")) == (4, 0)


def test_a_shared_worker_is_left_as_it_was_found(tmp_path):
    port = free_port()
    address = f"tcp://127.0.0.1:{port}"

    def traces(dask_worker):
        import gc
        import sys
        import threading

        threads = [thread.name for thread in threading.enumerate() if thread.name.startswith("schatten")]
        return (
            sorted(dask_worker.plugins),
            sorted(dask_worker.handlers),
            threads,
            gc.get_freeze_count(),
            "numba" in sys.modules,
        )

    with (
        scheduler(tmp_path, port),
        worker(tmp_path, address),
        distributed.Client(address, timeout=60, set_as_default=False) as client,
    ):
        client.wait_for_workers(1, timeout=60)
        before = client.run(traces)
        for _ in range(2):
            with Service(tmp_path, scheduler=address) as service:
                matrix = service.create()
                matrix.update([0], [0], [3])
                assert float(matrix.schatten(2)) == 3
                assert client.run(traces) != before
            wait_for(lambda: client.run(traces) == before)
