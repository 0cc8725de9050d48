"""A matrix with a fault of its own is quarantined. Nothing that it acknowledged is lost, and the others go on."""

import errno
from pathlib import Path
from unittest import mock

import pytest

from schatten_service.matrices.matrix import Matrix
from schatten_sketches.errors import Damaged, Quarantined, Unavailable
from schatten_sketches.spec import Spec
from schatten_workers.dispatch import connection
from schatten_workers.on_worker.shard import Shard
from tests.support.in_process import Harness
from tests.support.power import power_cuts
from tests.support.processes import problem

SPEC = Spec(size=16)


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(connection, "RETRY", 0.001)


@pytest.fixture
def harness(tmp_path):
    """The matrix "bad" has one page, which is a file and is not in memory."""
    with Harness(tmp_path / "data") as harness:
        harness.create("bad", SPEC)
        harness.create("good", Spec((1, 1)))
        harness.run(harness.add("bad", range(10_000), 0, 1))
        harness.checkpoint()
        harness.restart()
        yield harness


def damage_page(harness):
    (page,) = harness.folder.glob("pages/*")
    contents = page.read_bytes()
    page.write_bytes(contents[:-1])
    return page, contents


def test_a_damaged_page_quarantines_only_its_matrix_and_loses_no_batch(harness):
    page, contents = damage_page(harness)
    harness.run(harness.add("bad", 0, 0, 1, key=b"k"))
    for restart in (False, False, True, False):
        harness.run(harness.add("good", 0, 0, 1))
        harness.checkpoint()
        assert harness.coordinator.store.log_bytes == 0
        assert len(list(harness.folder.glob("log/*"))) == 2
        if restart:
            harness.restart()
        for method, route in (("GET", "/schatten?p=2"), ("GET", "/sketch"), ("POST", "/updates"), ("PUT", "")):
            assert str(page) in problem(harness.request(method, f"/v1/matrices/bad{route}"), 500)
    assert harness.total("good")[0].values.tolist() == [4]
    assert harness.request("GET", "/readyz").is_success
    assert "schatten_matrices_set_aside 1.0" in harness.request("GET", "/metrics").text
    bad, good = harness.request("GET", "/v1/matrices").json()["matrices"]
    assert (str(page) in bad["error"], "error" in good) == (True, False)

    page.write_bytes(contents)
    harness.restart()
    assert harness.run(harness.add("bad", 0, 0, 1, key=b"k"))[1]
    total, version = harness.total("bad")
    assert (total.updates, version) == (10_001, 2)


def test_deleting_a_quarantined_matrix_frees_its_page_and_its_part_of_the_log(harness):
    damage_page(harness)
    harness.run(harness.add("bad", 0, 0, 1))
    harness.checkpoint()
    assert harness.request("DELETE", "/v1/matrices/bad").status_code == 204
    harness.restart()
    assert (harness.coordinator.store.log_bytes, list(harness.folder.glob("pages/*"))) == (0, [])


def test_a_query_that_finds_damage_quarantines_every_matrix_that_shares_the_page(harness):
    harness.run(harness.coordinator.catalogue.copy("copy", "bad"))
    page, _ = damage_page(harness)
    assert str(page) in problem(harness.request("GET", "/v1/matrices/bad/schatten?p=2"), 500)
    assert "schatten_matrices_set_aside 2.0" in harness.request("GET", "/metrics").text


def test_the_batches_of_a_quarantined_matrix_survive_a_loss_of_power_at_any_step(harness, tmp_path):
    page, contents = damage_page(harness)
    for name in ("bad", "good"):
        harness.run(harness.add(name, 0, 0, 1))
    harness.checkpoint()
    harness.run(harness.add("good", 0, 0, 1))
    for folder, cut in power_cuts(tmp_path, harness.folder, more_than=20):
        with cut, Harness(folder) as doomed:
            doomed.checkpoint()
        (folder / "pages" / page.name).write_bytes(contents)
        with Harness(folder) as repaired:
            assert [repaired.total(name)[0].updates for name in ("bad", "good")] == [10_001, 2]


def test_a_damaged_batch_that_must_be_sent_again_quarantines_only_its_matrix(harness):
    harness.run(harness.add("bad", 0, 0, 1))
    harness.until(lambda: harness.coordinator.catalogue["bad"].ledger.held)
    log = harness.coordinator.store.log.last.path
    log.write_bytes(log.read_bytes()[:-9] + b"\xff" * 9)
    harness.cluster.faults = ["before"]
    with pytest.raises(Quarantined, match=log.name):
        harness.total("bad")
    harness.run(harness.add("good", 0, 0, 1))
    harness.checkpoint()
    harness.request("DELETE", "/v1/matrices/bad")
    harness.restart()
    assert harness.total("good")[0].updates == 1


def test_a_transient_disk_error_does_not_damage_the_batches_that_are_kept(harness):
    page, contents = damage_page(harness)
    harness.run(harness.add("bad", 0, 0, 1))
    with mock.patch("os.pread", side_effect=OSError(errno.EIO, "Input/output error")), pytest.raises(Unavailable):
        harness.checkpoint()
    harness.checkpoint()
    page.write_bytes(contents)
    harness.restart()
    assert harness.total("bad")[0].updates == 10_001


def test_an_old_catalog_is_refused_before_any_page_is_removed(harness):
    old = (catalog := harness.folder / "catalog.db").read_bytes()
    harness.run(harness.add("bad", 0, 0, 1))
    harness.checkpoint()
    harness.restart()
    pages = list(harness.folder.glob("pages/*"))
    catalog.write_bytes(old)
    with pytest.raises(Damaged):
        harness.restart()
    assert all(map(Path.exists, pages))


def failing_for_bad(owner, name, is_bad, times):
    real, left = getattr(owner, name), iter(range(times))

    def method(self, *arguments):
        if is_bad(self, *arguments) and next(left, None) is not None:
            raise ZeroDivisionError("planted")
        return real(self, *arguments)

    return mock.patch.object(owner, name, method)


PLACES = {
    "the coordinator's sum": (Matrix, "_add", lambda matrix, data: matrix.name == "bad"),
    "a worker's sum": (Shard, "_apply", lambda shard, matrix, *rest: matrix == 1),
    "a worker's reply": (Shard, "_take", lambda shard, matrix: matrix == 1),
}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("times", [2, 10**6])
def test_an_exception_is_not_blamed_on_a_worker_or_replayed_for_ever(harness, place, times):
    with failing_for_bad(*PLACES[place], times):
        harness.restart()
        for name in ("bad", "good", "bad", "good"):
            harness.run(harness.add(name, 0, 0, 1))
        harness.checkpoint()
        error = harness.coordinator.catalogue.find("bad").error
        assert "planted" in error if times > 2 else error is None
        assert (harness.coordinator.pool.losses, harness.total("good")[0].updates) == (0, 2)
    harness.restart()
    assert harness.total("bad")[0].updates == 10_002


def test_a_transient_lack_of_descriptors_quarantines_nothing(harness):
    harness.run(harness.add("bad", 0, 0, 1))
    with mock.patch.object(Path, "read_bytes", side_effect=OSError(errno.EMFILE, "Too many open files")):
        for _ in range(2 * connection.ATTEMPTS):
            with pytest.raises(Unavailable, match="open files"):
                harness.total("bad")
    assert harness.total("bad")[0].updates == 10_001
