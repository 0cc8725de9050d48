"""A disk that is full can be freed through the service, and what is deleted gives its room back."""

import shutil
import sqlite3
from contextlib import closing, suppress

import numpy as np
import pytest

from schatten_service.store.directory.reserve import Reserve
from schatten_sketches.errors import OutOfSpace
from schatten_sketches.spec import Spec
from tests.support.in_process import Harness
from tests.support.processes import ROOT, run
from tests.support.streams import T

pytestmark = pytest.mark.slow

MEGABYTE = 1 << 20


@pytest.fixture
def disk(tmp_path):
    if run("mount", "-t", "tmpfs", "-o", "size=12m", "small", tmp_path).returncode:
        pytest.skip("only root can mount a small disk")
    yield tmp_path
    run("umount", "--lazy", tmp_path, check=True)


def add_window(harness, rng, minute, count, name="m"):
    rows, cols = rng.integers(0, 2**40, (2, count))
    harness.run(harness.add(name, rows, cols, 0.37, key=rng.bytes(32), time=T + 60 * minute))


def fill(harness, rng, count):
    """Add windows until the service refuses one, and then take the rest of the disk as another program might."""
    with pytest.raises(OutOfSpace):  # noqa: PT012
        for minute in range(1400):
            add_window(harness, rng, minute, count)
    other = harness.folder.parent / "another program's"
    # The lock waits out the moment for which a background write may have released the reserve.
    with harness.coordinator.store.space._lock, suppress(OSError), other.open("wb", buffering=0) as file:
        while file.write(bytes(4096)):
            pass


def size_of(folder):
    sizes = 0
    for path in folder.rglob("*"):
        with suppress(FileNotFoundError):
            sizes += path.stat().st_size
    return sizes


@pytest.mark.parametrize("count", [2000, 10_000], ids=["pages in the database", "pages in files"])
@pytest.mark.parametrize(("method", "body"), [("DELETE", None), ("PATCH", {"keep": 1})])
@pytest.mark.parametrize("restart", [False, True])
def test_deleting_or_lowering_keep_frees_a_full_disk(disk, rng, count, method, body, restart):
    with Harness(disk / "data") as harness:
        harness.create("m", Spec(size=128), window=60)
        harness.create("other", Spec((1, 1)))
        harness.run(harness.add("other", 0, 0, 3))
        fill(harness, rng, count)
        updates = harness.coordinator.catalogue["m"].updates
        if restart:
            harness.restart()
        assert harness.request(method, "/v1/matrices/m", json=body).is_success
        if method == "PATCH":
            harness.request("GET", "/v1/findings")  # the dropped windows stay until a pass has learned from them
        harness.until(
            lambda: shutil.disk_usage(disk).free > 4 * MEGABYTE and not any(harness.coordinator.readiness_failures())
        )
        harness.run(harness.add("other", 0, 0, 4))
        harness.restart()
        assert harness.total("other")[0].values.tolist() == [7]
        assert method == "DELETE" or harness.total("m")[0].updates == updates


@pytest.mark.parametrize("made_by", ["this release", "format-4"])
def test_a_deleted_matrix_leaves_nothing_in_the_log_or_the_database(tmp_path, rng, made_by):
    if made_by != "this release":
        shutil.copytree(ROOT / "tests" / "golden" / made_by / "data", tmp_path, dirs_exist_ok=True)
    with Harness(tmp_path) as harness:
        before = size_of(tmp_path)
        harness.create("m", Spec(), window=60)
        for minute in range(100):
            add_window(harness, rng, minute, 2000)
            if minute == 70:
                harness.checkpoint()
        assert size_of(tmp_path) > before + 5 * MEGABYTE
        harness.request("DELETE", "/v1/matrices/m")
        harness.until(lambda: size_of(tmp_path) < before + MEGABYTE)
    with closing(sqlite3.connect(tmp_path / "catalog.db")) as database:
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]


def test_batches_are_refused_while_a_checkpoint_finds_no_room(tmp_path, monkeypatch):
    def full(*_):
        raise sqlite3.OperationalError("database or disk is full")

    with Harness(tmp_path) as harness:
        harness.create("m", Spec((1, 1)))
        harness.run(harness.add("m", 0, 0, 1))
        with monkeypatch.context() as patch:
            patch.setattr(harness.coordinator.store.catalog, "add_pages", full)
            for work in (harness.checkpoint, lambda: harness.run(harness.add("m", 0, 0, 1))):
                with pytest.raises(OutOfSpace):
                    work()
        harness.until(lambda: not any(harness.coordinator.readiness_failures()))
        assert np.array_equal(harness.total("m")[0].values, [1])


def test_the_database_shrinks_even_if_a_write_has_removed_the_unused_pages(tmp_path, rng):
    with Harness(tmp_path) as harness:
        store = harness.coordinator.store
        pages = store.pages.write(rng.bytes(30_000) for _ in range(200))
        assert (tmp_path / "catalog.db").stat().st_size > 5 * MEGABYTE
        del pages
        store.pages.write([b"another"])
        store.pages.collect()
        harness.until(lambda: (tmp_path / "catalog.db").stat().st_size < MEGABYTE)


def test_the_reserve_takes_its_room_back_after_it_was_released(disk):
    def journal():
        (disk / "journal").write_bytes(bytes(MEGABYTE))
        (disk / "journal").unlink()
        (disk / "kept").write_bytes(bytes(8192))

    reserve = Reserve(disk)
    reserve.resize(2 * MEGABYTE)
    (disk / "filler").write_bytes(bytes(shutil.disk_usage(disk).free))
    reserve.run_freeing(journal)
    assert shutil.disk_usage(disk).free == 0
    assert (disk / "catalog.db-reserve").stat().st_size == 2 * MEGABYTE - 8192
    (disk / "kept").unlink()
    reserve.require_whole()
    assert (disk / "catalog.db-reserve").stat().st_size == 2 * MEGABYTE
