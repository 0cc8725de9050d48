"""States leave memory and come back. The limits refuse what is new, and never what was acknowledged."""

import asyncio
import threading

import numpy as np
import pytest

from schatten import OutOfSpace
from schatten_service.matrices.memory import footprint
from schatten_service.read.questions import Subject
from schatten_sketches.questions import Query, Schatten
from schatten_sketches.spec import Spec
from schatten_sketches.state import state_bytes
from tests.support.in_process import Harness

SPEC = Spec(size=64)
INDEX = np.arange(state_bytes(SPEC) // 20)  # more entries than are held as such


def ask(harness, name, p):
    coordinator = harness.coordinator
    return harness.run(coordinator.questions.ask(Subject(coordinator.catalogue[name]), Query(Schatten(p))))[0]


def test_matrices_that_grow_past_the_memory_go_to_disk(new_store):
    names, limit = [f"m{i}" for i in range(12)], 4 * state_bytes(SPEC)
    with Harness(new_store(), max_memory=limit) as harness:
        for name in names:
            harness.create(name, SPEC)
        for turn in (1, 2):
            for weight, name in enumerate(names, 1):
                harness.run(harness.add(name, INDEX, INDEX, weight))
                assert ask(harness, name, 2).estimate == pytest.approx(turn * weight * len(INDEX) ** 0.5, rel=0.1)
                assert harness.coordinator.memory.used <= limit
        assert sum(matrix.total.value is not None for matrix in harness.coordinator.catalogue.matrices.values()) < 4
        before = [harness.total(name)[0].values for name in names]
        harness.restart()
        assert np.array_equal(before, [harness.total(name)[0].values for name in names])


def test_small_matrices_cost_what_they_hold(tmp_path):
    with Harness(tmp_path) as harness:
        for i in range(100):
            harness.create(f"m{i}", Spec())
            harness.run(harness.add(f"m{i}", [0, 1], [0, 1], [3, 4]))
        harness.checkpoint()
        assert harness.coordinator.memory.used < 100 * 8000
        sizes = {path.name: path.stat().st_size for path in tmp_path.rglob("*") if path.is_file()}
        assert sizes.pop("catalog.db-reserve") == 2 << 20
        assert sum(sizes.values()) < 200_000
        harness.restart()
        assert str(ask(harness, "m99", 1)) == "7 (exact)"


def test_a_sketch_that_could_never_fit_is_refused(tmp_path):
    with Harness(tmp_path, max_memory="1MiB") as harness, pytest.raises(OutOfSpace, match="SCHATTEN_MAX_MEMORY"):
        harness.create("m", Spec())


def test_max_disk_refuses_batches_until_a_matrix_is_deleted(new_store):
    with Harness(new_store(), max_disk=2 * state_bytes(SPEC)) as harness:
        for name in "ab":
            harness.create(name, SPEC)
            harness.run(harness.add(name, INDEX, INDEX, 1))
        harness.request("POST", "/v1/matrices/a/updates?source=log&from=&to=1", json=[]).raise_for_status()
        harness.checkpoint()
        for refused in (lambda: harness.run(harness.add("a", 0, 0, 1)), lambda: harness.create("c", SPEC)):
            with pytest.raises(OutOfSpace, match="SCHATTEN_MAX_DISK"):
                refused()
        assert harness.total("a")[0].updates == len(INDEX)
        assert harness.request("DELETE", "/v1/matrices/a/sources/log").status_code == 204
        harness.run(harness.coordinator.catalogue.delete("b"))
        harness.run(harness.add("a", 0, 0, 1))
        assert harness.total("a")[0].updates == len(INDEX) + 1


def test_a_batch_waits_for_the_room_that_is_being_freed(new_store, monkeypatch):
    with Harness(new_store(), max_disk=1000) as harness:
        harness.create("m", SPEC)
        store, started, resume = harness.coordinator.store, threading.Event(), threading.Event()
        remove_pages = store.catalog.remove_pages

        def held_up(pages):
            started.set()
            resume.wait(60)
            return remove_pages(pages)

        async def add_during_the_removal():
            asyncio.get_running_loop().call_soon(resume.set)  # it runs once the batch is waiting, or has been refused
            await harness.add("m", 0, 0, 1)

        monkeypatch.setattr(store.catalog, "remove_pages", held_up)
        store.pages.write([bytes(2000)])
        harness.until(started.is_set)
        harness.run(add_during_the_removal())
        assert store.pages.bytes == 0
        assert harness.total("m")[0].updates == 1


def test_a_footprint_counts_shared_arrays_once():
    array = np.zeros(10**5)
    assert footprint({"whole": array, "view": array[:10], "closure": lambda: array}) == pytest.approx(8e5, rel=0.01)
