"""Each type of finding: what it sees, whom it names, and what it lets pass."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import schatten
from schatten_sketches.answer import Answer
from schatten_sketches.batch import Updates
from schatten_sketches.findings import reach
from schatten_sketches.findings.past import marks
from schatten_sketches.spec import Spec
from tests.support import networks
from tests.support.streams import DAY, HOUR, block, judged, unusual


def habits(count, rng, hosts=40):
    """Windows in which each host uses the same five of twenty servers."""
    rows = np.repeat(np.arange(hosts), 5)
    cols = 1000 + (rows + np.tile(np.arange(5), hosts)) % 20
    return [[Updates(rows, cols, rng.integers(80, 120, len(rows)).astype(float))] for _ in range(count)]


def gist(listed):
    return [(n, f["type"], f["rows"][:1], f["cols"][:1]) for n, window in enumerate(listed) for f in window["findings"]]


@pytest.mark.parametrize("seconds", [10, 1800, DAY])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_scan_a_flood_and_a_leak_each_name_their_culprit(rng, seconds, sign):
    windows = habits(60, rng)
    windows[30].append(block([7], range(2000, 2100)))
    windows[40].append(block(range(3000, 3100), [1003]))
    windows[50].append(block([9], [4000], 1e6))
    windows = [[replace(batch, deltas=sign * batch.deltas) for batch in window] for window in windows]
    assert gist(judged(windows, seconds)) == [
        (30, "reach", [7], [2000]),
        (40, "reach", [3000], [1003]),
        (50, "volume", [9], [4000]),
    ]


def test_a_block_is_one_finding_with_all_its_members(rng):
    (windows := habits(30, rng))[-1].append(block(range(8), range(2000, 2012)))
    (finding,) = judged(windows)[-1]["findings"]
    assert finding["rows"] == list(range(8))
    assert finding["summary"].startswith("row 0 and 7 other rows formed 96 new pairs with the same 12 cols")


def test_two_scans_in_one_window_are_two_findings(rng):
    (windows := habits(30, rng))[-1].extend([block([1], range(2000, 2100)), block([2], range(3000, 3300))])
    assert [finding["rows"] for finding in judged(windows)[-1]["findings"]] == [[2], [1]]


def test_a_slow_leak_adds_up_and_is_reported_once(rng):
    for window in (windows := habits(80, rng))[50:70]:
        window.append(block([9], [1009], 12_000))
    assert [rows for _, type_, rows, _ in gist(judged(windows, 1800)) if type_ == "volume"] == [[9]]


def test_least_silences_only_smaller_totals(rng):
    windows = habits(60, rng)
    windows[30].append(block([9], [4000], 1e5))
    windows[50].append(block([8], [4001], 1e7))
    assert unusual(judged(windows, least=1e6)) == [50]


def test_a_weekly_job_is_reported_only_the_first_time(rng):
    for window in (windows := habits(24 * 30, rng))[50::168]:
        window.append(block([500], [501], 1e7))
    assert unusual(judged(windows)) == [50]


def test_another_attacker_at_the_hour_of_a_job_is_reported(rng):
    windows = habits(80, rng)
    windows[30].append(block([500], [501], 1e7))
    windows[54].append(block([502], [501], 1e7))
    assert [(n, rows) for n, _, rows, _ in gist(judged(windows))] == [(30, [500]), (54, [502])]


def test_a_key_that_was_always_busy_and_is_gone_is_named(rng):
    for window in (windows := habits(60, rng))[:50]:
        window.append(block([500], [501], 1000))
    assert gist(judged(windows)) == [(50, "drop", [500], [501])]


def test_an_ignored_event_leaves_no_finding_of_any_type(rng):
    (windows := habits(40, rng))[30].append(block([7], range(2000, 2100), 1e6))
    assert unusual(judged(windows)) == [30]
    assert unusual(judged(windows, ignore=[{"row": 7, "col": "20*"}])) == []


def test_a_scan_takes_a_rule_that_names_a_text_key():
    flows = [("web", "db", 1, 60 * n) for n in range(30)] + [("probe", f"host {n}", 1, 60 * 28) for n in range(50)]
    assert [unusual(schatten.scan(flows, "1m", ignore=[{"row": row}])) for row in ("other", "pro*")] == [[28], []]


@pytest.mark.parametrize("rule", [{"row": 999}, {"row": 0}])
def test_a_rule_does_not_hide_a_drop(rule):
    windows = [[block(range(20), [0] * (2 if n == 30 else 50))] for n in range(32)]
    assert gist(judged(windows, ignore=[rule])) == [(30, "drop", [], [])]


def test_on_a_symmetric_matrix_an_event_is_one_finding_and_a_rule_covers_both_ends(rng):
    windows, spec = habits(50, rng), Spec(symmetric=True)
    windows[30].append(block([7], range(2000, 2100)))
    windows[40].append(block([9], [4000], 1e6))
    assert [(n, type_) for n, type_, *_ in gist(judged(windows, spec=spec))] == [(30, "reach"), (40, "volume")]
    assert unusual(judged(windows, spec=spec, ignore=[{"row": 7}, {"col": 9}])) == []


def test_a_verdict_does_not_depend_on_the_order_of_the_updates(rng):
    (windows := habits(30, rng))[-1].append(block(range(8), range(2000, 2012), 1e5))
    shuffled = [[(whole := Updates.join(window))[rng.permutation(len(whole))]] for window in windows]
    assert [w["findings"] for w in judged(shuffled)] == [w["findings"] for w in judged(windows)]


def test_sketched_windows_still_name_a_scan_and_a_leak(rng):
    rows, cols = rng.integers(0, 20_000, (2, 20_000))
    windows = [[Updates(rows, cols, rng.integers(1, 9, len(rows)).astype(float))] for _ in range(34)]
    windows[27].append(block([777], range(30_000, 31_000)))
    windows[32].append(block([778], [40_000], 1e6))
    listed = judged(windows, spec=Spec(size=64), max_entries=0)
    assert [(n, type_, rows) for n, type_, rows, _ in gist(listed)] == [(27, "reach", [777]), (32, "volume", [778])]
    assert "about" in listed[27]["findings"][0]["summary"]


def test_a_scan_is_seen_when_the_tables_are_full(rng, monkeypatch):
    monkeypatch.setattr(reach, "ROOM", 1000)
    monkeypatch.setattr(marks, "ROOM", 300)
    windows = habits(40, rng)
    for window in windows:
        window.append(Updates(*rng.integers(10**6, 10**9, (2, 300)), np.ones(300)))
    windows[35].append(block([7], range(2000, 2100)))
    assert gist(judged(windows)) == [(35, "reach", [7], [2000])]


@pytest.mark.parametrize("network", [networks.campus, networks.site])
def test_a_made_up_network_has_its_events_found_and_few_false_alarms(network):
    made = network(seed=7, days=12)
    missed, false = networks.graded(schatten.scan(made.table(), "1h"), made.events, HOUR)
    assert len(made.events) > 6
    assert len(missed) <= 1, missed
    assert len({finding["start"] for finding in false}) <= 3, false  # the campus has a release day, which is news


UPDATE = st.tuples(st.integers(0, 5), st.integers(0, 5), st.sampled_from([0, 1, -1, 0.1, 1e-300, 1e100, -1e100]))


@settings(max_examples=25)
@given(
    st.lists(st.lists(UPDATE, min_size=1, max_size=4), min_size=26, max_size=30),
    st.sampled_from([Spec(), Spec(symmetric=True), Spec((6, 6)), Spec(size=8, kind="psd")]),
)
def test_any_windows_get_a_verdict_that_is_valid_json(windows, spec):
    batches = [[Updates(*(np.array(side) for side in zip(*window, strict=True)))] for window in windows]
    listed = judged([[replace(batch, deltas=batch.deltas.astype(float))] for (batch,) in batches], spec=spec)
    json.dumps(listed, default=Answer.to_dict, allow_nan=False)
    assert all(window["unusual"] == (window["score"] > 4) for window in listed[24:])


@pytest.mark.parametrize("limit", [100, 2000, 10_000], ids=["sketches", "both forms", "entries"])
def test_a_pause_of_many_ignored_keys_is_no_drop_but_an_outage_is(limit):
    def minute(number):
        steady = [(i, 0, 1, 60 * number) for i in range(20 if number == 32 else 1000)]
        return steady + [(900_000 + i, 0, 1, 60 * number) for i in range(0 if number == 29 else 4000)]

    flows = pd.DataFrame([flow for n in range(34) for flow in minute(n)], columns=["row", "col", "delta", "time"])
    listed = schatten.scan(flows, "1m", size=64, max_entries=limit, ignore=[{"row": "9?????"}])
    assert gist(listed) == [(32, "drop", [], [])]


def test_a_rule_makes_no_finding_among_entries_of_both_signs(rng):
    rows, cols = np.nonzero(rng.random((200, 200)) < 0.2)
    windows = [[Updates(rows, cols, rng.choice([-1.0, 1.0], len(rows)))] for _ in range(31)]
    windows[29].append(block([999], [0]))
    assert unusual(judged(windows, ignore=[{"row": 999}])) == []
