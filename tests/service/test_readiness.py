"""A service that cannot do its job says so, and a gauge that cannot be computed never looks normal."""

import asyncio
import errno
import time
from unittest import mock

import pytest

from schatten_service import supervisor
from schatten_service.read import gauges
from schatten_service.read.history import History
from schatten_service.write import checkpoints, journal
from schatten_service.write.journal import Journal
from schatten_sketches.errors import OutOfSpace, Unavailable
from schatten_sketches.spec import Spec
from schatten_workers.dispatch import pool
from schatten_workers.dispatch.connection import WorkerConnection
from tests.support.in_process import Harness
from tests.support.processes import problem, sample

SPEC, FULL = Spec((1, 1)), OSError(errno.ENOSPC, "No space left on device")


@pytest.fixture
def harness(tmp_path, monkeypatch):
    monkeypatch.setattr(pool, "POLL_SECONDS", 0.002)
    monkeypatch.setattr(journal, "TRIAL", 0.01)
    monkeypatch.setattr(supervisor, "RESTART", 0.01)
    with Harness(tmp_path, patience=0.5) as harness:
        harness.create("m", SPEC, window=10**7)
        harness.run(harness.add("m", 0, 0, 3, time=int(time.time()) - 10**7))
        harness.until(lambda: is_ready(harness))
        yield harness


def is_ready(harness):
    return not any(harness.coordinator.readiness_failures())


def gauge(harness, name):
    return sample(harness.request("GET", "/v1/metrics"), f'schatten_window_{name}{{matrix="m"}}')


@pytest.mark.parametrize(
    ("owner", "method", "task"),
    [(checkpoints.Checkpoints, "_is_due", "checkpoints"), (WorkerConnection, "_send", "the workers")],
)
def test_a_task_that_dies_is_reported_and_started_again(harness, monkeypatch, owner, method, task):
    with mock.patch.object(owner, method, side_effect=ZeroDivisionError):
        harness.run(harness.add("m", 0, 0, 1))
        harness.until(lambda: harness.coordinator.supervisor.failures > 1)
        assert f"the task for {task} has failed" in problem(harness.request("GET", "/readyz"), 503)
    monkeypatch.setattr(supervisor, "PROBATION", 0.05)
    harness.until(lambda: is_ready(harness))
    assert (harness.total("m")[0].values.tolist(), harness.coordinator.pool.losses) == ([4], 0)


def test_a_log_that_has_failed_takes_nothing_more_until_a_restart(harness):
    with mock.patch.object(Journal, "_dispatch", side_effect=ZeroDivisionError), pytest.raises(Unavailable):
        harness.run(harness.add("m", 0, 0, 1, key=b"k"))
    for work in (lambda: harness.run(harness.add("m", 0, 0, 1)), harness.checkpoint):
        with pytest.raises(Unavailable, match="restart"):
            work()
    for probe in ("/healthz", "/readyz"):
        assert "restart" in problem(harness.request("GET", probe), 503)
    harness.restart()
    harness.run(harness.add("m", 0, 0, 1, key=b"k"))
    assert harness.total("m")[0].values.tolist() == [4]


def test_readiness_fails_on_a_full_disk_and_recovers_without_a_new_batch(harness):
    with mock.patch("os.pwrite", side_effect=FULL) as write:
        with pytest.raises(OutOfSpace):
            harness.run(harness.add("m", 0, 0, 1))
        harness.until(lambda: write.call_count > 3)
        assert "disk is full" in problem(harness.request("GET", "/readyz"), 503)
    harness.until(lambda: is_ready(harness))
    harness.restart()
    assert harness.total("m")[0].values.tolist() == [3]


def test_readiness_fails_when_the_log_cannot_be_truncated(tmp_path):
    with (
        mock.patch("schatten_service.store.directory.database.Database.checkpoint", side_effect=OSError),
        Harness(tmp_path, checkpoint_bytes=100) as harness,
    ):
        harness.create("m", SPEC)
        for _ in range(5):
            harness.run(harness.add("m", 0, 0, 1))
        assert "the log is full" in problem(harness.request("GET", "/readyz"), 503)


def test_a_paused_worker_hands_over_its_sums_and_gets_no_more(harness):
    workers = harness.coordinator.pool
    harness.until(lambda: harness.coordinator.catalogue["m"].ledger.held)
    harness.cluster.paused = {"one", "two"}
    harness.until(lambda: not workers.connections and workers.paused)
    assert "paused" in problem(harness.request("GET", "/readyz"), 503)
    assert (harness.total("m")[0].updates, workers.losses, workers.backlog.replayed) == (1, 0, 0)
    assert "paused" in problem(harness.request("GET", "/v1/metrics"), 503)
    harness.cluster.paused = {"one"}
    harness.until(lambda: list(workers.connections) == ["two"])
    assert gauge(harness, "top") == "3.0"


@pytest.mark.parametrize("error", [Unavailable("planted"), ZeroDivisionError()])
def test_gauges_that_fail_are_unknown(harness, error):
    with mock.patch.object(History, "latest", side_effect=error):
        assert [gauge(harness, name) for name in ("updates", "unusual", "unknown")] == ["NaN", "NaN", "1.0"]
    assert [gauge(harness, name) for name in ("updates", "unusual", "unknown")] == ["1.0", "0.0", "0.0"]


def test_gauges_that_are_always_slow_come_one_scrape_late(harness, monkeypatch):
    latest, go = History.latest, asyncio.Semaphore(0)

    async def slow(history, matrix):
        await go.acquire()
        return await latest(history, matrix)

    monkeypatch.setattr(gauges, "DEADLINE", 0.01)
    monkeypatch.setattr(History, "latest", slow)
    assert [gauge(harness, name) for name in ("top", "unknown")] == ["NaN", "1.0"]
    go.release()
    harness.until(lambda: all(task.done() for task in harness.coordinator.gauges._unfinished.values()))
    assert gauge(harness, "top") == "3.0"
