"""Findings in the service: they equal a scan's, are made once, outlast a restart, and reach the gauges."""

import time
from unittest import mock

import numpy as np
import pytest

import schatten
from schatten_service.incidents import tracker
from schatten_service.matrices import matrix
from schatten_service.read import findings, history
from schatten_service.watch import passes, watcher
from schatten_sketches.spec import Spec
from schatten_sketches.timeline.times import written
from tests.support.in_process import Harness
from tests.support.streams import HOUR, T

ROWS = np.repeat(np.arange(20), 5)
COLS = 1000 + (ROWS + np.tile(np.arange(5), 20)) % 10
PATH = "/v1/matrices/m"


@pytest.fixture
def harness(tmp_path):
    with Harness(tmp_path) as running:
        running.create("m", Spec(), window=HOUR)
        yield running


@pytest.fixture
def judging(monkeypatch):
    """It is called once for each window that is judged."""
    monkeypatch.setattr(passes, "activity_of", spy := mock.Mock(wraps=passes.activity_of))
    return spy


def add_normal_traffic(harness, hours, start=T):
    times = np.repeat(start + HOUR * np.array(hours), len(ROWS))
    harness.run(harness.add("m", np.tile(ROWS, len(hours)), np.tile(COLS, len(hours)), 100, time=times))


def scan_by(harness, row, hour, start=T):
    harness.run(harness.add("m", row, 10_000 * hour + np.arange(100), 1, time=start + HOUR * hour))


def windows(harness):
    return harness.request("GET", f"{PATH}/windows").json()["windows"]


def culprits(harness, **params):
    return [one["rows"][0] for one in harness.request("GET", "/v1/findings", params=params).json()["findings"]]


def gauges(harness, name="schatten_finding"):
    return [line for line in harness.request("GET", "/v1/metrics").text.splitlines() if line.startswith(name)]


def stored(harness):
    harness.until(lambda: harness.coordinator.store.summaries)


def test_the_service_agrees_with_scan_in_any_order_and_across_restarts(harness, rng):
    rows, cols = rng.integers(0, 60, (2, 12_000))
    table = {"row": np.r_[rows, [7] * 200], "col": np.r_[cols, 100 + np.arange(200)], "delta": np.ones(12_200)}
    table["time"] = T + HOUR * np.r_[np.sort(rng.integers(0, 60, 12_000)), [40] * 200]
    for step, part in enumerate(rng.permutation(np.arange(12_200).reshape(8, -1))):
        row, col, delta, times = (column[part] for column in table.values())
        harness.run(harness.add("m", row, col, delta, time=times))
        windows(harness)
        if step % 3 == 2:
            harness.restart()
    ours, theirs = (
        [(w["score"], w["findings"]) for w in one[:-1]] for one in (windows(harness), schatten.scan(table, HOUR))
    )
    assert ours == theirs
    assert culprits(harness) == [7]


def test_findings_are_made_though_nobody_asks(harness):
    add_normal_traffic(harness, range(30))
    scan_by(harness, 7, 28)
    harness.until(lambda: harness.coordinator.catalogue["m"].verdicts.flagged)


def test_a_new_window_is_judged_alone_and_a_late_update_goes_back_a_little(harness, judging):
    add_normal_traffic(harness, range(200))
    windows(harness)
    counts = []
    for hour in (200, 200, 190):
        judging.reset_mock()
        add_normal_traffic(harness, [hour])
        windows(harness)
        counts.append(judging.call_count)
    assert counts[:2] == [1, 1]
    assert 11 <= counts[2] <= 44


def test_a_restart_judges_nothing_again_and_goes_on_from_its_summary(harness, judging):
    add_normal_traffic(harness, range(100))
    before = windows(harness)
    stored(harness)
    harness.restart()
    judging.reset_mock()
    assert (windows(harness), judging.call_count) == (before, 0)
    scan_by(harness, 7, 100)
    assert (culprits(harness), judging.call_count) == ([7], 2)


def test_a_stored_verdict_is_not_trusted_after_an_update_that_it_missed(harness):
    add_normal_traffic(harness, range(40))
    scan_by(harness, 7, 35)
    assert culprits(harness) == [7]
    stored(harness)
    harness.run(harness.add("m", 7, 350_000 + np.arange(100), 1, time=T + 5 * HOUR))  # so they were not new after all
    harness.restart()
    assert culprits(harness, type="reach") == []


def test_summaries_of_dropped_windows_outlast_them_and_a_change_of_rules(harness):
    harness.request("PATCH", PATH, json={"keep": 5})
    for start in range(0, 40, 4):
        add_normal_traffic(harness, range(start, start + 4))
        windows(harness)
    scan_by(harness, 7, 37)
    assert culprits(harness) == [7]
    harness.request("PATCH", PATH, json={"ignore": [{"row": 7}]})
    assert [window["score"] is not None and not window["unusual"] for window in windows(harness)] == [True] * 5


def test_the_list_of_findings_is_newest_first_and_takes_filters(harness):
    add_normal_traffic(harness, range(60))
    for row, hour in ((7, 30), (8, 40), (9, 50)):
        scan_by(harness, row, hour)
    assert culprits(harness) == [9, 8, 7]
    assert culprits(harness, limit=1, matrix="m") == [9]
    assert culprits(harness, start=T + 30 * HOUR + 1, end=T + 50 * HOUR) == [8, 7]
    assert culprits(harness, type="volume") == culprits(harness, last="1h") == []
    statuses = [harness.request("GET", f"/v1/findings?{query}").status_code for query in ("matrix=x", "type=x", "x=1")]
    assert statuses == [404, 422, 422]


def test_the_time_of_the_last_update_survives_a_checkpoint_and_a_restart(harness):
    add_normal_traffic(harness, [0])
    (before,) = gauges(harness, "schatten_last_update")
    assert float(before.split()[1]) == pytest.approx(time.time(), abs=60)
    for step in (harness.restart, harness.checkpoint, harness.restart):
        step()
        assert gauges(harness, "schatten_last_update") == [before]


def test_a_small_window_is_a_drop_only_once_it_is_settled(harness):
    add_normal_traffic(harness, range(40))
    harness.run(harness.add("m", 0, 1000, 100, time=T + 40 * HOUR))
    assert not windows(harness)[-1]["unusual"]
    harness.request("PATCH", PATH, json={"lateness": 0})
    assert windows(harness)[-1]["findings"][0]["type"] == "drop"


def test_a_verdict_on_a_window_that_was_still_filling_never_alerts(harness):
    start = (int(time.time()) // HOUR - 45) * HOUR
    add_normal_traffic(harness, range(40), start)
    harness.run(harness.add("m", 0, 1000, 100, time=start + 40 * HOUR))
    assert culprits(harness) == []
    add_normal_traffic(harness, [40, 41], start)
    assert gauges(harness) == []


def test_a_drop_is_an_incident_only_once_a_topic_lets_it_settle(harness):
    start, own = (int(time.time()) // HOUR - 42) * HOUR, harness.coordinator.catalogue["m"]
    harness.request("PATCH", PATH, json={"lateness": 0})
    own.read_until["bus"] = start
    add_normal_traffic(harness, [*range(41), 42], start)
    harness.run(harness.add("m", 0, 1000, 100, time=start + 41 * HOUR))
    assert culprits(harness) == gauges(harness) == []
    own.read_until.clear()
    harness.until(lambda: harness.coordinator.incidents.shown(own))
    assert 'type="drop"' in gauges(harness)[0]
    own.read_until["bus"] = start  # as when the broker is away
    harness.run(harness.add("m", 0, 1000, 1, time=start + 42 * HOUR))
    assert (culprits(harness), len(gauges(harness))) == ([], 1)


def test_verdicts_and_summaries_stay_due_until_a_write_succeeds(harness, monkeypatch):
    monkeypatch.setattr(watcher, "RETRY_STORE", 0.01)
    verdicts, store = harness.coordinator.catalogue["m"].verdicts, harness.coordinator.store
    with mock.patch.object(store.catalog, "add_derived", side_effect=OSError("planted")) as write:
        add_normal_traffic(harness, range(42))
        harness.until(lambda: len(verdicts.judged) == 42)
        attempts = write.call_count
        harness.until(lambda: write.call_count > attempts + 1)
        assert (len(verdicts.unstored), store.summaries) == (42, {})
    stored(harness)
    assert (verdicts.unstored, len(store.catalog.derived("verdicts", 1))) == (set(), 42)


def test_a_list_that_cannot_wait_marks_its_windows_as_pending(harness, monkeypatch):
    monkeypatch.setattr(history, "JUDGING_TIMEOUT", 0)
    add_normal_traffic(harness, range(600))
    last = harness.request("GET", f"{PATH}/windows?limit=1").json()["windows"][0]
    assert (last["pending"], last["score"], last["updates"]) == (True, None, 100)


def test_damaged_summaries_are_made_again(harness):
    add_normal_traffic(harness, range(30))
    stored(harness)
    with harness.coordinator.store.catalog.transaction() as db:
        db.execute("UPDATE pages SET checksum = x'00' WHERE id IN (SELECT page FROM summaries)")
    harness.restart()
    scan_by(harness, 7, 30)
    assert culprits(harness) == [7]


def test_a_deleted_matrix_leaves_no_page_of_summaries(harness):
    add_normal_traffic(harness, range(30))
    stored(harness)
    harness.request("DELETE", PATH)
    harness.until(lambda: not harness.coordinator.store.pages.bytes)


def drops(harness):
    return [
        (one["start"], one["summary"]) for one in harness.request("GET", "/v1/findings?type=drop").json()["findings"]
    ]


def test_a_gap_is_listed_until_late_updates_fill_it(harness):
    add_normal_traffic(harness, [*range(40), *range(44, 50)])
    gap = (written(T + 40 * HOUR), "The stream had no updates for 4h; about 400 were expected")
    for step in (lambda: None, lambda: stored(harness), harness.restart):
        step()
        assert drops(harness) == [gap]
    listed = windows(harness)
    assert (len(listed), listed[40]["updates"], listed[40]["top"]["estimate"], listed[40]["unusual"]) == (
        47,
        0,
        0,
        True,
    )
    in_range = harness.request("GET", f"{PATH}/windows", params={"start": T + 40 * HOUR, "end": T + 42 * HOUR})
    assert in_range.json()["windows"] == listed[40:41]
    assert [mark["start"] for mark in harness.request("GET", "/v1/dashboard/chart/m").json()["marks"]] == [
        T + 40 * HOUR
    ]

    add_normal_traffic(harness, [40])
    assert [start for start, _ in drops(harness)] == [written(T + 41 * HOUR)]
    add_normal_traffic(harness, range(41, 44))
    for step in (lambda: None, harness.restart):
        step()
        assert (drops(harness), len(windows(harness))) == ([], 50)


@pytest.mark.parametrize("was_live", [True, False], ids=["a live stream", "the end of an old file"])
def test_a_silence_is_found_while_it_lasts_if_the_stream_was_live(harness, monkeypatch, was_live):
    def pass_hours(hours):
        for module in (findings, history, passes, watcher, matrix, tracker):
            clock = mock.Mock(time=lambda: time.time() + HOUR * hours, monotonic=time.monotonic)
            monkeypatch.setattr(module, "time", clock)

    real, into_the_hour = time.time, time.time() % HOUR
    monkeypatch.setattr(time, "time", lambda: real() - into_the_hour + 60)  # so that no hour ends during the test
    first_empty = (int(time.time()) // HOUR + (1 if was_live else -3)) * HOUR
    add_normal_traffic(harness, range(-40, 0), first_empty)
    harness.request("PATCH", PATH, json={"lateness": 0})
    assert drops(harness) == []
    for hours in (3, 6):
        pass_hours(hours)
        if hours == 6:  # a late update does not end the silence
            harness.until(lambda: harness.coordinator.catalogue["m"].verdicts.timeline)
            with mock.patch.object(time, "time", lambda now=time.time: now() + 4 * HOUR):
                harness.run(harness.add("m", 0, 1000, 1, time=first_empty - 30 * HOUR))
        harness.until(lambda: harness.coordinator.catalogue["m"].verdicts.flagged or not was_live)
        sentence = f"The stream had no updates for {hours - 1}h; about {100 * (hours - 1)} were expected"
        assert drops(harness) == [(written(first_empty), sentence)] * was_live
        assert len(gauges(harness)) == was_live
        harness.restart()


@pytest.mark.parametrize("way", ["post", "client", "push"])
def test_sentences_use_the_names_of_the_columns_however_a_file_is_sent(service, tmp_path, way):
    lines = [f"a{host},db,{T + HOUR * hour}" for hour in range(30) for host in range(20)]
    lines += [f"probe,b{host},{T + HOUR * 28}" for host in range(90)]
    (path := tmp_path / "flows.csv").write_text("\n".join(["client,server ü,time", *lines]))
    remote = service.create(keys="text", window="1h", reading={"columns": "row:client,col:server ü,time:time"})
    {
        "post": lambda: service.post(remote, content=path.read_bytes()).raise_for_status(),
        "client": lambda: remote.update(path),
        "push": lambda: service.cli("push", remote.name, path, check=True),
    }[way]()
    (finding,) = remote.windows()[28]["findings"]
    assert finding["summary"].startswith("client probe reached 90 new server ü in 1h")


def test_a_new_setting_judges_the_past_again(harness):
    add_normal_traffic(harness, range(40))
    scan_by(harness, 7, 35)
    for settings, expected in (({}, 1), ({"watch": ["drop"]}, 0), ({"watch": None, "most": 1000}, 100)):
        assert harness.request("PATCH", PATH, json=settings).is_success
        assert len(culprits(harness)) == expected
