"""Times and durations as people write them, one at a time and by the column."""

from datetime import UTC, date, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from schatten_readers.decode.times import times
from schatten_readers.inputs import read_bytes
from schatten_readers.options import Options
from schatten_readers.records import numbered
from schatten_sketches.errors import InvalidInput
from schatten_sketches.spec import Spec
from schatten_sketches.timeline.period import Period
from schatten_sketches.timeline.times import EARLIEST, LATEST, duration_of, time_of, written, written_duration

MOMENT = 1_700_000_000  # 2023-11-14T22:13:20Z


def column(values, **options):
    return times(values, Options(Spec(), **options), numbered("line", 1)).tolist()


@pytest.mark.parametrize(
    "value",
    [
        *(MOMENT, MOMENT + 0.9, "1700000000.9", "1.7e9", MOMENT * 10**3 + 999, MOMENT * 10**6, MOMENT * 10**9 + 1),
        *("2023-11-14T22:13:20Z", "2023-11-14 22:13:20,5", "2023/11/14 22:13:20 UTC", "2023-11-15T03:43:20+05:30"),
        *(datetime(2023, 11, 14, 22, 13, 20), datetime(2023, 11, 14, 14, 13, 20, 7, timezone(timedelta(hours=-8)))),
        *(np.datetime64("2023-11-14T22:13:20.123"), pd.Timestamp(MOMENT, unit="s", tz="Asia/Tokyo")),
    ],
    ids=repr,
)
def test_one_moment_has_many_spellings(value):
    assert time_of(value) == MOMENT
    assert column([value]) == column(pa.array([value])) == [MOMENT]


def test_dates_leap_seconds_and_times_before_1970_are_read():
    assert time_of("1970-01-02") == time_of(date(1970, 1, 2)) == column(pa.array([date(1970, 1, 2)]))[0] == 86_400
    assert written(time_of("2016-12-31T23:59:60Z")) == "2016-12-31T23:59:59Z"
    assert column(np.array([-0.5])) == column(pa.array(["-0.5"])) == column(pa.array([-1], pa.timestamp("ms"))) == [-1]


@pytest.mark.parametrize(
    ("value", "formats"),
    [("03/04/2024", ["%d/%m/%Y", "%m/%d/%Y"]), (20240304, ["%Y%m%d", "s"]), ("31.12.2023 10:00", ["%d.%m.%Y %H:%M"])],
)
def test_a_nonstandard_time_is_refused_with_the_formats_that_read_it(value, formats):
    with pytest.raises(InvalidInput, match=r"line 2: time .*time_format") as refusal:
        column(pa.array([type(value)(MOMENT), value]))
    assert [suggestion.options["time_format"] for suggestion in refusal.value.suggestions] == formats
    assert all(column(pa.array([value]), time_format=one) == [time_of(value, one)] for one in formats)


@pytest.mark.parametrize("value", ["soon", "2023-02-30", "2023-11-14T25:00", float("nan"), 1e300, True, ""], ids=repr)
def test_an_invalid_time_is_refused_with_its_line_number(value):
    for values in ([value], pa.array([value])):
        with pytest.raises(InvalidInput, match="line 1: time"):
            column(values)


def test_a_pattern_does_not_roll_an_impossible_day_over():
    with pytest.raises(InvalidInput, match="line 2: time '02/30/2023'"):
        column(pa.array(["02/28/2023", "02/30/2023"]), time_format="%m/%d/%Y")


def test_a_time_far_ahead_of_the_clock_is_refused():
    with pytest.raises(InvalidInput, match=r"line 2: .* ahead"):
        column(np.array([MOMENT, MOMENT + 1]), latest=MOMENT)


@given(
    st.lists(st.integers(10**9, 18 * 10**8).flatmap(lambda s: st.sampled_from([s, s * 10**3, s * 10**9])), min_size=1)
)
def test_each_number_of_a_column_has_its_own_unit(numbers):
    assert column(np.array(numbers)) == [int(str(number)[:10]) for number in numbers]


@given(st.integers(EARLIEST, LATEST))
def test_a_written_time_reads_back_the_same(seconds):
    assert [time_of(written(seconds))] == column(pa.array([written(seconds)])) == [seconds]
    assert datetime.fromisoformat(written(seconds)).tzinfo == UTC


@given(st.integers(1, 10**9))
def test_a_duration_is_read_as_it_is_written(seconds):
    for value in (written_duration(seconds), seconds, str(seconds), float(seconds), timedelta(seconds=seconds)):
        assert duration_of("window", value) == seconds


def test_durations_are_read_in_mixed_and_fractional_units():
    assert [duration_of("window", text) for text in ("1h30m", "1.5h", "2w", "0.1m")] == [5400, 5400, 1_209_600, 6]


@pytest.mark.parametrize("value", [0, -5, 0.5, "1.5s", "", "1y", "1M", "h", "1h ", "-1h", True, float("inf"), 1e30])
def test_a_bad_duration_names_its_parameter(value):
    with pytest.raises(InvalidInput, match="half_life must be a duration"):
        duration_of("half_life", value)


def test_a_period_parses_its_times_and_rounds_its_end_up():
    assert Period.of(start="2023-11-14T23:13:20 01:00", end="2023-11-14T22:13:20.5Z") == Period(MOMENT, MOMENT + 1)
    assert Period.of(end=f"{MOMENT}.000", half_life=np.timedelta64(15, "m")) == Period(end=MOMENT, half_life=900)
    with pytest.raises(InvalidInput, match="write it as in") as refusal:
        Period.of(start="20240306")
    assert not refusal.value.suggestions


@pytest.mark.parametrize(
    ("text", "folders"),
    [
        (f"src,dst,weight,ts_ms\n1,2,3,{MOMENT}000", ()),
        ("src,dst,weight,first_seen\n1,2,3,2023-11-14T22:13:20Z", ()),
        ("date,time,src,dst,weight\n2023-11-14,22:13:20,1,2,3", ()),
        ('{"src": 1, "dst": 2, "weight": 3, "date": "2023-11-14", "time": "22:13:20"}', ()),
        ("1 2 3 2023-11-14 22:13:20", ()),
        ("src,dst,weight,time,created_at\n1,2,3,0.35,2023-11-14T22:13:20Z", ()),
        ("src,dst,weight\n1,2,3", (("dt", "2023-11-14T22:13:20"),)),
    ],
)
def test_the_time_is_found_wherever_it_is(text, folders):
    options = Options(Spec(), timed=True, partition=folders, media_type="ndjson" * text.startswith("{"))
    (batch,) = read_bytes(text.encode(), options)
    assert [c.tolist() for c in (batch.rows, batch.cols, batch.deltas, batch.times)] == [[1], [2], [3], [MOMENT]]


def test_an_unused_time_column_gets_a_note_and_a_format_without_a_day_is_refused():
    list(read_bytes(b"src,dst,hour\n1,2,22", options := Options(Spec(), timed=True)))
    assert "'hour' holds no times" in options.notes.note
    with pytest.raises(InvalidInput, match="names no day"):
        Options(Spec(), time_format="%H:%M:%S")


@pytest.mark.parametrize(
    ("text", "time_format", "expected"),
    [
        ("Jan  2 03:04:05", None, "2026-01-02T03:04:05Z"),
        ("Jan  3 09:00:00.250", None, "2026-01-03T09:00:00Z"),
        ("Dec 31 23:59:59", None, "2025-12-31T23:59:59Z"),
        ("Feb 29 12:00:00", None, "2024-02-29T12:00:00Z"),
        ("31.12. 10:00", "%d.%m. %H:%M", "2025-12-31T10:00:00Z"),
    ],
)
def test_a_time_with_no_year_is_the_latest_before_it_was_written(text, time_format, expected):
    assert written(time_of(text, time_format, written=time_of("2026-01-02T22:00:00Z"))) == expected
