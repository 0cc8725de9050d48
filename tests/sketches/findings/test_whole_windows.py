"""What the verdict catches, and what it lets pass."""

import numpy as np
import pandas as pd
import pytest

from schatten import scan
from schatten_sketches.spec import Spec
from schatten_sketches.timeline.times import written, written_duration
from tests.support.streams import DAY, HOUR, RATES, T, block, embeddings, flows, judged, traffic, unusual


@pytest.fixture
def steady(rng):
    return traffic(RATES["steady"], 40, HOUR, rng)


def test_a_burst_that_barely_moves_the_volume_a_flood_and_a_lull(steady, rng):
    steady[28].append(block(range(8), range(8)))
    steady[32].append(flows(4000, rng))
    steady[36] = [flows(200, rng)]
    listed = judged(steady)
    assert unusual(listed) == [28, 32, 36]
    assert listed[28]["frobenius"].estimate == pytest.approx(listed[27]["frobenius"].estimate, rel=0.06)
    assert [window["score"] is None for window in listed] == [True] * 24 + [False] * 16


def test_embeddings_that_collapse_at_the_same_length(rng):
    windows = [[embeddings(32 if n < 30 else 3, rng)] for n in range(32)]
    assert unusual(judged(windows, spec=Spec((None, 32), kind="rows")))[0] == 30


@pytest.mark.parametrize("rate", ["steady", "a daily wave", "a sharp morning"])
def test_usual_days_raise_no_alarm(rate, rng):
    assert unusual(judged(traffic(RATES[rate], 72, HOUR, rng, usual=1000))) == []


def test_a_window_that_is_still_filling_is_unusual_only_for_being_large(steady, rng):
    for count, verdict in ((20, False), (8000, True)):
        last = judged([*steady[:25], [flows(count, rng)]], now=T + 25 * HOUR + 1)[-1]
        assert (last["complete"], last["unusual"]) == (False, verdict)


@pytest.mark.parametrize("mean", [0.5, 3, 20])
def test_chance_raises_no_alarm_in_thin_traffic(mean, rng):
    counts = rng.poisson(mean, 300)
    assert unusual(judged([[flows(count, rng)] for count in counts[counts > 0]], 600)) == []


def counted(counts):
    """Return windows of one cell, each with so many updates."""
    return [[block([0] * int(count), [0])] if count else [] for count in counts]


def sentences(listed):
    return {
        window["start"]: [finding["summary"] for finding in window["findings"]]
        for window in listed
        if window["unusual"]
    }


@pytest.mark.parametrize("hours", [1, 16, 24 * 40])
def test_a_gap_is_one_drop_that_its_first_empty_window_carries(rng, hours):
    listed = judged(counted([*rng.poisson(200, 200), *[0] * hours, *rng.poisson(200, 5)]))
    gap = listed[200]
    assert (gap["start"], gap["updates"], float(gap["top"]), gap["findings"][0]["type"]) == (
        written(T + 200 * HOUR),
        0,
        0,
        "drop",
    )
    assert gap["findings"][0]["summary"].startswith(
        f"The stream had no updates for {written_duration(hours * HOUR)}; about"
    )
    assert [n for n in unusual(listed) if hours < 24 or n <= 200] == [200]


def test_a_night_is_no_gap_even_after_a_thin_day(rng):
    rates = np.tile(np.r_[[0] * 6, [100] * 18], 30).astype(float)
    rates[24 * 25 : 24 * 26] *= 0.6
    listed = judged(counted(rng.poisson(rates)))
    assert {window["start"][:10] for window in listed[72:] if window["unusual"]} == {written(T + 25 * DAY)[:10]}
    assert all(window["updates"] for window in listed[72:])


def test_a_fifth_less_is_found_within_a_day_and_says_for_how_long(rng):
    rates = np.full(24 * 21, 200.0)
    rates[24 * 15 : 24 * 16] = 160
    ((start, (sentence,)),) = sentences(judged(counted(rng.poisson(rates)))).items()
    assert written(T + 15 * DAY) < start < written(T + 16 * DAY)
    assert "; it has been low for " in sentence


def test_weekends_are_no_drop_and_a_holiday_is(rng):
    hours = np.arange(24 * 42)
    rates = 30 + 500 * np.exp(-(((hours % 24 - 13) / 4) ** 2)) * (hours // 24 % 7 < 5) * (hours // 24 != 37)
    assert {place // 24 for place in unusual(judged(counted(rng.poisson(rates))))} == {37}


def test_a_sparse_stream_warms_up_by_the_clock():
    windows = [[block([hour], [0])] * (hour % 3 == 0) for hour in range(29)]
    assert judged([*windows, [block([99] * 150, [0])]])[-1]["findings"][0]["rows"] == [99]


@pytest.mark.parametrize("first", ["2024-02-26", "2024-09-23"], ids=["spring", "autumn"])
def test_habits_follow_the_zone_through_a_change_of_the_clocks(rng, first):
    times = pd.date_range(first, periods=24 * 42, freq="h", tz="UTC")
    is_open = times.tz_convert("Europe/Berlin").hour.isin(range(8, 18))
    table = {"row": 0, "col": 0, "delta": rng.poisson(500, is_open.sum()), "time": times[is_open]}
    counts = [
        sum(w["unusual"] for w in scan(pd.DataFrame(table), "1h", zone=zone)[100:]) for zone in ("Europe/Berlin", "UTC")
    ]
    assert counts[0] == 0 < counts[1]


def flat(windows):
    return [100] * windows


@pytest.mark.parametrize("days", [2, 5, 22])
def test_a_long_outage_is_one_drop_and_does_not_hide_the_next(days):
    listed = judged(counted(flat(864) + [0] * 24 * days + flat(48) + [0] * 12 + flat(200)))
    first, second = (finding["summary"] for window in listed for finding in window["findings"])
    expected = float(first.split()[-3].replace(",", ""))
    assert (expected, second) == (
        pytest.approx(2400 * days, rel=0.05),
        "The stream had no updates for 12h; about 1,200 were expected",
    )


def test_one_spike_does_not_hide_later_surges():
    counts = flat(400)
    counts[15], counts[116], counts[170], counts[340] = 10**5, 2000, 2000, 10_000
    assert unusual(judged(counted(counts))) == [116, 170, 340]


@pytest.mark.parametrize("days", [10, 100])
def test_a_stray_early_update_is_no_history(days):
    listed = judged(counted([1] + [0] * 24 * days + flat(100) + [0] * 5 + flat(5)))
    assert unusual(listed) == [101]
