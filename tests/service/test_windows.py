"""Matrices with windows, over HTTP."""

import io
import time
from unittest import mock

import numpy as np
import pytest

from schatten_service.read import figures
from schatten_service.read.questions import Subject
from schatten_sketches.spec import Spec
from schatten_sketches.timeline.times import written
from tests.support.in_process import Harness
from tests.support.processes import problem
from tests.support.streams import HOUR, T


@pytest.fixture
def hours(service):
    """Hour h has the entry (h, h) = h + 1, for h in 0, 1 and 3. Each has its time in another way."""
    matrix = service.create(window="1h")
    service.post(matrix, json={"updates": [[3, 3, 4, written(T + 3 * HOUR)]]}).raise_for_status()
    service.post(matrix, content=f"row,col,time\n0,0,{T + 9 * HOUR}", params={"time": T}).raise_for_status()
    service.post(matrix, content=f"src,dst,weight,ts\n1,1,2,{(T + 2 * HOUR) * 1000 - 1}").raise_for_status()
    return matrix


def test_queries_cover_ranges_series_decay_offsets_and_late_updates(service, hours):
    def ask(**params):
        return service.get(hours, "schatten", p=1, **params).json()

    assert ask(start=T + 5, end=T + HOUR + 1) == ask() | dict.fromkeys(("estimate", "lower", "upper"), 3) | {
        "start": written(T),
        "end": written(T + 2 * HOUR),
    }
    series = ask(start=T, end=T + 5 * HOUR, step="2h")["series"]
    assert [(a["estimate"], a["end"]) for a in series] == [
        (x, written(T + h * HOUR)) for x, h in ((3, 2), (4, 4), (0, 5))
    ]
    assert ask(half_life="1h")["estimate"] == pytest.approx(4 + 2 / 4 + 1 / 8)
    assert ask(start=T + 3 * HOUR, minus=hours.name, offset="2h")["estimate"] == 6
    hours.update(0, 0, 9, time=T + 7)
    assert ask(start=T + 5, end=T + HOUR + 1)["estimate"] == 12


def test_a_later_put_may_change_keep_alone(service, hours):
    def put(**fields):
        return service.http.put(f"/v1/matrices/{hours.name}", json=fields)

    assert (put().json()["window"], put(window=3600).json()["keep"], put().json()["since"]) == (HOUR, 1440, None)
    assert "its window is 1h, not 2h" in problem(put(window="2h"), 409)
    assert put(keep=2).json()["since"] == put(keep=9).json()["since"] == written(T + HOUR)
    assert "since" in problem(service.get(hours, "rank", start=T), 422)
    assert (float(hours.rank()), hours.copy(f"{hours.name}-copy").info()["window"]) == (3, None)


def test_a_refusal_changes_nothing(service, hours):
    for cause, request in {
        "line 3: time 'noon'": {"content": f"row,col,time\n0,0,{T}\n0,0,noon"},
        "ahead of the clock": {"json": {"updates": [[0, 0, 1, T], [0, 0, 1, time.time() + 2 * HOUR]]}},
        "time_format": {"content": "0,0", "params": {"time": "03/04/2024"}},
    }.items():
        assert cause in problem(service.post(hours, **request), 422)
    assert "singular-values" in problem(service.get(hours, "singular-values", k=1, last="2h", step="1h"), 422)
    assert all(name in problem(service.get(hours, "sketch", **{name: 1}), 422) for name in ("minus", "strat"))
    assert hours.info()["version"] == 3


def test_a_matrix_without_windows_refuses_their_parameters(service, hours):
    plain = service.create()
    replies = [
        service.get(plain, "rank", last="1h"),
        service.get(plain, "windows"),
        service.get(plain, "sketch", start=T),
    ]
    replies += [service.get(hours, "rank", start=T, minus=plain.name), service.post(plain, params={"time": T})]
    replies.append(service.http.put("/v1/matrices/kept", json={"keep": 3}))
    assert all("window" in problem(reply, 422) for reply in replies)


@pytest.mark.parametrize("kind", ["general", "psd", "sparse", "rows"])
def test_every_kind_has_windows(service, kind):
    matrix = service.create(kind=kind, shape=(2, 2), size=64, window="1h")
    for hour in (0, 1):
        np.save(body := io.BytesIO(), np.diag([3.0, 4.0]) * (hour + 1))
        route = "rows" if kind == "rows" else "updates"
        service.post(matrix, route, content=body.getvalue(), params={"time": T + hour * HOUR}).raise_for_status()
    listed = matrix.windows()
    assert [float(window["frobenius"]) for window in listed] == pytest.approx([5, 10])
    assert [w["top"] and float(w["top"]) for w in listed] == ([None] * 2 if kind == "sparse" else pytest.approx([4, 8]))


def test_figures_are_computed_again_only_for_a_window_that_changed(new_store):
    def tops():
        coordinator = harness.coordinator
        listed = harness.run(coordinator.history.windows(Subject(coordinator.catalogue["m"]), 100))
        return [window["top"]["estimate"] for window in listed]

    with (
        Harness(new_store()) as harness,
        mock.patch.object(figures, "figures_of", wraps=figures.figures_of) as computing,
    ):
        harness.create("m", Spec(), window=HOUR)
        harness.run(harness.add("m", 0, 0, [1, 2, 3], time=T + HOUR * np.arange(3)))
        assert (tops(), tops(), computing.call_count) == ([1, 2, 3], [1, 2, 3], 3)
        harness.restart()
        harness.run(harness.add("m", 0, 0, 5, time=T + HOUR))
        harness.cluster.faults = [None, None, "after"]
        assert (tops(), computing.call_count) == ([1, 7, 3], 5)  # the first task's reply was lost


def test_memory_and_disk_do_not_grow_with_the_windows(tmp_path):
    spec, index = Spec(size=16), np.arange(5000)
    with Harness(tmp_path, max_memory=400_000) as harness:
        harness.create("m", spec, window=1, keep=12)
        watcher, matrix = harness.coordinator.watcher, harness.coordinator.catalogue["m"]
        turns, used = harness.coordinator.questions._turns._slots, []

        def is_at_rest():
            """A pass and the summing of runs have threads, which count a state first and then make room."""
            used[:] = [harness.coordinator.memory.used]
            return not watcher._schedule(matrix).is_running and turns._value == 2

        for second in range(60):
            harness.run(harness.add("m", index % 70, index // 70, 1, time=T + second))
            size = harness.total("m")[0].nbytes
            harness.until(is_at_rest)
            assert used[0] <= 400_000 + size
        harness.coordinator.memory.limit *= 100  # or the summaries may be evicted before they are stored
        harness.run(harness.add("m", index % 70, index // 70, 1, time=T + 60))
        harness.request("GET", "/v1/findings")  # a dropped window is held until it has been learned
        harness.until(lambda: harness.coordinator.store.summaries)
        harness.checkpoint()
        (pages := harness.coordinator.store.pages).collect()
        window = harness.run(harness.snapshot("m")).timeline.window(T + 59).nbytes  # with its survey
        assert size + 12 * size <= pages.bytes < size + 12 * window + (12 / 3 + 1) * size  # with runs, and summaries


def test_a_lower_keep_frees_the_disk_at_once(tmp_path):
    with Harness(tmp_path) as harness:
        harness.create("m", Spec((1, 1)), window=1)
        harness.run(harness.add("m", 0, 0, 1, time=np.arange(20)))
        harness.checkpoint()
        harness.create("m", Spec((1, 1)), keep=2)
        harness.until(lambda: len(harness.coordinator.store.catalog.page_sizes()) == 3)
        harness.restart()
        assert len(harness.coordinator.store.catalog.page_sizes()) == 3
        assert harness.run(harness.snapshot("m")).timeline.numbers == [18, 19]


def test_a_refusal_in_a_series_names_its_step(service):
    matrix = service.create(kind="rows", shape=(None, 1), window="1h")
    service.post(matrix, "rows", json={"rows": [[3], [4]], "times": [T, T]}).raise_for_status()
    matrix.append_rows([[3]], sign=-1, time=T + HOUR)
    reply = service.get(matrix, "schatten", p=2, start=T, end=T + 2 * HOUR, step="1h")
    assert problem(reply, 422).startswith(f"from {written(T + HOUR)} to")
