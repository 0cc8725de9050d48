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
from schatten_sketches.findings import keys, reach
from schatten_sketches.spec import Spec
from tests.support import networks
from tests.support.streams import DAY, HOUR, T, block, judged, unusual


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
    assert finding["summary"].startswith("row 0 and 7 more rows formed 96 new pairs with the same 12 cols in 1h;")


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
    monkeypatch.setattr(keys, "ROOM", 300)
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
    # The campus has a release day, downloads with a heavy tail, and a backup that may run into the next window.
    assert len({finding["start"] for finding in false}) <= {networks.campus: 8, networks.site: 3}[network], false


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


def test_a_worse_event_scores_higher(rng):
    quiet = habits(40, rng)

    def score(window):
        return judged([*quiet, window, *quiet[:1]])[40]["score"]

    scans = [score([*quiet[0], block([7], range(2000, 2000 + count))]) for count in (30, 100, 1000, 10_000)]
    leaks = [score([*quiet[0], block([7], [1007], size)]) for size in (1e4, 1e6, 1e9)]
    drops = [score([quiet[0][0][:count]]) for count in (80, 40, 5)]
    gaps = [judged([*quiet, *[[]] * length, *quiet[:1]])[40]["score"] for length in (1, 3, 6)]
    for scores in (scans, leaks, drops, gaps):
        assert scores[0] > 4
        assert all(np.diff(scores) > 0), scores


def test_a_scan_after_a_long_gap_scores_as_it_does_without_one(rng):
    before, scan = habits(60, rng), [*habits(1, rng)[0], block([7], range(2000, 2100))]
    scores = [judged([*before, *[[]] * gap, scan])[-1]["score"] for gap in (0, 100)]
    assert scores[1] == pytest.approx(scores[0], rel=0.1)


def test_a_general_surge_is_the_streams_and_blames_no_key(rng):
    windows = habits(40, rng)
    windows[35] *= 10
    assert gist(judged(windows)) == [(35, "norm", [], [])]


def test_a_fall_of_the_stream_names_the_key_that_accounts_for_it(rng):
    for window in (windows := habits(60, rng))[:50]:
        window.append(block([500], [501], 1e6))
    listed = judged(windows)
    assert gist(listed) == [(50, "drop", [500], [501])]
    assert listed[50]["findings"][0]["summary"].endswith("most of the fall comes from row 500")


def test_a_key_with_about_one_update_a_window_is_never_gone(rng):
    windows = habits(300, rng)
    for window in windows:
        window.extend(block([500 + key], [600 + key]) for key in np.flatnonzero(rng.random(30) < 0.95))
    assert unusual(judged(windows)) == []


def test_most_holds_in_every_window_from_the_first(rng):
    windows = habits(30, rng)
    for n in (0, 27, 28):
        windows[n].append(block([9], [4000], 5000))
    listed = judged(windows, most=2000, least=1e6)
    assert gist(listed) == [(n, "volume", [9], [4000]) for n in (0, 27, 28)]
    assert listed[0]["findings"][0]["summary"].endswith("the limit is 2,000")
    assert all(window["unusual"] == ((window["score"] or 0) > 4) for window in listed)


@pytest.mark.parametrize(
    ("watch", "expected"),
    [(["reach:row"], [30]), (["reach:col"], [40]), (["reach"], [30, 40]), (["drop"], [50]), ([], [])],
)
def test_only_the_watched_detectors_report(rng, watch, expected):
    windows = habits(52, rng)
    windows[30].append(block([7], range(2000, 2100)))
    windows[40].append(block(range(3000, 3100), [1003]))
    windows[50] = []
    assert unusual(judged(windows, watch=watch)) == expected


def test_more_alarms_per_week_find_smaller_events(rng):
    windows = [[block([0], [0], count)] for count in 100 * rng.lognormal(0, 0.5, 24 * 7 * 8)]
    counts = [len(unusual(judged(windows, alarms_per_week=rate))) for rate in (0.1, 1, 10, 30)]
    assert counts == sorted(counts)
    assert counts[1] <= 8 < counts[2] <= 80


def test_a_rule_ends_at_its_time(rng):
    windows = habits(50, rng)
    for n in (30, 45):
        windows[n].append(block([7], range(100 * n, 100 * n + 100)))
    assert unusual(judged(windows, ignore=[{"row": 7, "until": T + 45 * HOUR, "reason": "an audit"}])) == [45]


def test_sentences_use_the_names_of_the_columns(rng):
    usual = [(f"10.0.0.{host}", "db", 500, HOUR * hour) for hour in range(50) for host in range(30)]
    scan = [("10.0.3.7", f"10.9.0.{host}", 1, HOUR * 30) for host in range(150)]
    frame = pd.DataFrame(
        [*usual, *scan, ("10.0.0.1", "db", 80_000, HOUR * 45)], columns=["src", "dst", "bytes", "time"]
    )
    listed = schatten.scan(frame, "1h", columns="row:src,col:dst,delta:bytes,time:time")
    assert [finding["summary"] for window in listed for finding in window["findings"]] == [
        "src 10.0.3.7 reached 150 new dst in 1h; about 1 was expected",
        "The bytes of src 10.0.0.1 came to 80,500 in 1h, all with dst db; about 500 were expected",
    ]


@pytest.mark.parametrize(("before", "gap"), [(60, 100), (200, 30), (700, 200)])
def test_a_stream_that_resumes_after_a_gap_is_no_surge(rng, before, gap):
    listed = judged([*habits(before, rng), *[[]] * gap, *habits(200, rng)])
    assert gist(listed) == [(before, "drop", [], [])]


def test_a_limit_does_not_lower_a_score(rng):
    (windows := habits(40, rng))[-1].append(block([9], [4000], 1e6))
    assert judged(windows, most=999_999)[-1]["score"] == judged(windows)[-1]["score"] > 10


@pytest.mark.parametrize("scale", [1e-60, 1e60])
def test_extreme_deltas_give_finite_scores(rng, scale):
    (windows := habits(40, rng))[-1].append(block([9], [4000], 1e6))
    windows = [[replace(batch, deltas=scale * batch.deltas) for batch in window] for window in windows]
    json.dumps([[window["score"], window["findings"]] for window in judged(windows, most=1e-300)], allow_nan=False)
    assert all(np.isfinite(window["score"]) for window in judged(windows)[24:])


def test_one_tiny_delta_does_not_make_a_sparse_stream_alarm(rng):
    windows = [[block([0] * count, [0])] for count in rng.poisson(2, 600)]
    windows[30] = [block([0], [0], 1e-6)]
    assert unusual(judged(windows)) == []


def test_a_growing_job_that_takes_two_windows_is_a_volume_finding_only_once(rng):
    windows = habits(24 * 12, rng)
    for night, start in enumerate(range(50, len(windows), 24)):
        for window in windows[start : start + 2]:
            window.append(block([9], [1009], 1e7 * 1.001**night))
    assert [n for n, type_, _, _ in gist(judged(windows)) if type_ == "volume"] == [50]
