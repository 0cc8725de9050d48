"""Windows, their sums and their ranges, against dense matrices."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from schatten import Sketch
from schatten_sketches.batch import NO_TIME, Rows, Updates
from schatten_sketches.encoding import codec
from schatten_sketches.errors import InvalidInput, TooLarge
from schatten_sketches.spec import Spec
from schatten_sketches.steps import finish
from schatten_sketches.timeline.period import Period
from schatten_sketches.timeline.ranges import Range
from schatten_sketches.timeline.timeline import Timeline
from schatten_sketches.timeline.windows import Parts, Slot, Windowing

SPEC, NOW = Spec((2, 2)), 10**6
UPDATES = st.lists(st.tuples(st.integers(0, 1), st.integers(0, 1), st.integers(-9, 9), st.integers(-300, 900)))


class CountingStore:
    reads = 0

    def page(self, state):
        return state

    def read(self, state):
        self.reads += 1
        return state


def timed(updates):
    return Updates(*map(np.array, zip(*updates, strict=True))) if updates else Updates.join([])


def fed(timeline, batch, now=NOW):
    (parts := Parts(timeline.spec)).absorb(timeline.windowing.cut(batch, now, now))
    return timeline.with_parts(parts, now)


def timeline_of(*updates, keep=10_000, spec=SPEC, now=NOW):
    return fed(Timeline(spec, Windowing(10, keep), CountingStore()), timed(updates), now)


def dense(updates):
    total = np.zeros((2, 2))
    for row, col, delta, _ in updates:
        total[row, col] += delta
    return total.ravel().tolist()


def asked(timeline, minus=None, now=NOW, **period):
    return Range.of(Period.of(**period), now, timeline, minus)


@given(st.lists(st.tuples(UPDATES, st.integers(-40, 100), st.integers(0, 130)), max_size=6), st.integers(1, 60))
def test_any_range_is_the_sum_of_its_updates_however_they_came(turns, keep):
    timeline, seen = timeline_of(keep=keep), []
    for updates, first, length in turns:
        timeline, seen = fed(timeline, timed(updates)), seen + updates
        numbers = sorted({time // 10 for *_, time in seen})
        assert (timeline.numbers, timeline.since) == (
            numbers[-keep:],
            next((n + 1 for n in numbers[-keep - 1 :: -1]), None) if len(numbers) > keep else None,
        )
        span = range(first, first + length)
        inside = [update for update in seen if update[3] // 10 in span and update[3] // 10 in numbers[-keep:]]
        assert (finish(timeline.sum_of(span)).values.tolist(), finish(timeline.sum_of(span)).updates) == (
            dense(inside),
            len(inside),
        )
        if length % 2:
            list(timeline.refresh_runs())


def test_a_long_range_reads_few_states_even_after_a_late_update():
    timeline = timeline_of(*((0, 0, 1, 10 * n) for n in range(1100)))
    list(timeline.refresh_runs())
    assert len(timeline.runs) <= 1100 / 3
    for late in (0, 1):
        timeline.states.reads = 0
        assert finish(timeline.sum_of(range(37, 1037))).values[0] == 1000 + late
        assert timeline.states.reads <= 36
        timeline = fed(timeline, timed([(0, 0, 1, 5000)]))


def test_an_earlier_version_of_a_timeline_keeps_its_own_sums():
    before = timeline_of(*((0, 0, 1, 10 * n) for n in range(16)))
    after = fed(before, timed([(0, 0, 100, 55)]))
    assert [finish(one.sum_of(range(16))).values[0] for one in (before, after, before)] == [16, 116, 16]


def test_a_future_window_neither_evicts_nor_ages_the_others():
    timeline = timeline_of((0, 0, 8, 10), (0, 1, 8, 20), (1, 1, 8, 500), keep=2, now=25)
    assert (timeline.numbers, timeline.since) == ([1, 2, 50], None)
    assert finish(asked(timeline, now=25, half_life=10).state()).values.tolist() == [4, 8, 0, 8]
    assert (later := timeline.with_parts({}, 500)).numbers == [2, 50]
    assert later.since == 2


def test_a_range_is_of_whole_windows_and_never_partial():
    timeline = timeline_of(*((0, 0, 2**n, 10 * n) for n in range(6)), keep=4)
    assert asked(timeline, start=25, end=41).span == range(2, 5)
    assert (asked(timeline, end=40).span, asked(timeline, start=30).span) == (range(2, 4), range(3, 6))
    assert finish(asked(timeline, now=57, last=10).state()).values[0] == 16 + 32
    assert [finish(step.state()).values[0] for step in asked(timeline, start=20, end=90).steps(30)] == [28, 32, 0]
    assert finish(asked(timeline, timeline, start=40, offset=20).state()).values[0] == 48 - 12
    for period in ({"start": 19}, {"end": 20}, {"now": 57, "last": 40}, {"minus": timeline, "start": 30, "offset": 20}):
        with pytest.raises(InvalidInput, match="kept only since 1970-01-01T00:00:20Z"):
            asked(timeline, **period)


@pytest.mark.parametrize(
    ("period", "cause"),
    [
        ({"start": 20, "end": 20}, "must be after start"),
        ({"start": 0, "last": 10}, "not both"),
        ({"step": 10, "start": 0}, "step needs"),
        ({"step": 10, "last": 50, "half_life": 10}, "step or half_life"),
        ({"step": 15, "last": 50}, "multiple of the window"),
        ({"step": 10, "start": 0, "end": 10**7}, "1,000,000 steps"),
        ({"offset": 10}, "minus"),
        ({"start": "yesterday"}, "start 'yesterday'"),
    ],
)
def test_a_bad_period_names_its_cause(period, cause):
    with pytest.raises(InvalidInput, match=cause):
        asked(timeline_of((0, 0, 1, 0)), **period).steps(period.get("step", 10))


def test_weights_that_cancel_leave_rank_zero():
    """Weighted by 2^(−1/3) and so on, these windows are equal in all but the order of their roundings."""
    ones = timeline_of(*((0, 0, 3, 10 * n) for n in range(9)), *((1, 1, 7, 10 * n) for n in range(9)))
    tenths = timeline_of(*((i, i, d, 10 * n) for n in range(9) for i, d in 10 * [(0, 0.3), (1, 0.7)]))
    difference = finish(asked(ones, tenths, half_life=30).state())
    assert difference.largest > 0
    assert float(Sketch._of(difference).rank()) == 0


def test_windows_with_negligible_decayed_weight_are_not_read():
    timeline = timeline_of(*((0, 0, 1, 10 * n) for n in range(1000)))
    answer = Sketch._of(finish(asked(timeline, half_life=10).state())).schatten(1)
    assert answer.lower <= 2 <= answer.upper < 2 + 1e-12
    assert timeline.states.reads < 60


def test_decay_weighs_whole_rows_as_it_does_entries():
    rows = Rows(np.array([[8.0, 0], [0, 8]]), times=np.array([0, 10]))
    timeline = fed(timeline_of(spec=Spec((None, 2), kind="rows")), rows)
    assert [a.estimate for a in Sketch._of(finish(asked(timeline, half_life=10).state())).singular_values(2)] == [8, 4]


@given(UPDATES, st.integers(1, 5), st.integers(40, 400), st.integers(1, 4))
def test_the_parts_of_a_batch_survive_the_log_and_a_split(updates, keep, size, windows):
    data, received = codec.encode_parts(Windowing(10, keep).cut(timed(updates), NOW, NOW)), Parts(SPEC)
    for span in codec.spans(data, size, windows):
        received.absorb(parts := list(codec.decode(span.cut_from(data), SPEC)))
        assert len(parts) == span.windows <= windows
    for slot, state in received.items():
        own = [u for u in updates if (u[3] // 10 <= slot.window if slot.dropped else u[3] // 10 == slot.window)]
        assert (state.values.tolist(), state.updates) == (dense(own), len(own))
    assert sum(map(len, received.values())) == len(updates)
    assert len(received) <= keep + 1


def test_an_update_without_a_time_has_that_of_its_arrival():
    cut = Windowing(10).cut(timed([(0, 0, 1, NO_TIME), (1, 1, 2, 5)]), 77)
    assert {slot: part.deltas.tolist() for slot, part in cut} == {Slot(7): [1], Slot(0): [2]}


def test_a_batch_of_a_million_windows_is_refused():
    index = np.arange(10**6)
    with pytest.raises(TooLarge, match="1,000,000 windows"):
        list(Windowing(1).cut(Updates(index, index, index, index)))
