"""The summaries of the past: they are right, bounded, unchanging, and can be stored."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from schatten_sketches.findings.activity import activity_of
from schatten_sketches.findings.judge import Past, judge
from schatten_sketches.findings.past.series import Series
from schatten_sketches.findings.past.table import Table
from schatten_sketches.findings.past.thresholds import threshold
from schatten_sketches.findings.summaries import Stamp, Summaries, Summary
from schatten_sketches.settings import MatrixSettings
from schatten_sketches.timeline.figures import figures_of
from tests.support.streams import HOUR, block, flows, state_of


def written(table, ids, value, room=10**6):
    ids = np.unique(np.asarray(ids, np.uint64))
    return table.with_rows(ids, np.full((len(ids), 1), float(value)), room, lambda rows: rows[:, 0])


@given(st.lists(st.tuples(st.integers(0, 3000), st.integers(1, 3000), st.integers(1, 7)), max_size=12))
def test_every_version_of_a_table_is_like_a_dict(writes):
    versions, asked = [(Table(), {})], np.arange(0, 9000, 3, dtype=np.uint64)
    for value, (start, count, step) in enumerate(writes, 1):
        table, expected = versions[-1]
        ids = range(start, start + count * step, step)
        versions.append((written(table, ids, value), expected | dict.fromkeys(ids, value)))
    for table, expected in versions:
        assert table.find(asked, 1)[:, 0].tolist() == [expected.get(one, 0) for one in asked.tolist()]


def test_a_full_table_keeps_what_is_worth_most():
    table = Table()
    for value in range(1, 101):
        table = written(table, range(1000 * value, 1000 * value + 1000), value, room=20_000)
        assert sum(len(layer.ids) for layer in table.layers) <= 20_000 * 8 / 7
    assert table.find(np.array([1000, 81_000, 100_000], np.uint64), 1)[:, 0].tolist() == [0, 81, 100]


def strengths(peaks):
    series = Series.of_width(1)
    for number in range(336):
        series = series.with_window(number, 1800, np.array([peaks.get(number, 0.1)], float))
    return series


def test_many_peaks_of_like_strength_raise_the_threshold_past_them():
    assert 1.5 < threshold(strengths({n: 1 + n / 672 for n in range(5, 336, 5)}), 0, 1800) < 2


def test_events_far_above_the_threshold_do_not_move_it():
    assert threshold(strengths(dict.fromkeys(range(5, 336, 20), 9.0)), 0, 1800) == 1


def test_summaries_are_few_and_one_is_near_any_change():
    summaries = Summaries()
    for number in range(5000):
        summaries = summaries.with_newest(Summary(number, Stamp(0, 0), Past(), number + 1))
    assert len(summaries.all) <= 15
    assert all(5000 - summaries.before(5000 - back).newest.ordinal <= 4 * back for back in range(1, 5000))


def test_judging_goes_on_alike_from_a_stored_summary(rng):
    def after(summaries, number):
        activity = activity_of(states[number], number, HOUR)
        verdict, past = judge(activity, figures_of(states[number]), summaries.newest.past, MatrixSettings())
        return verdict, summaries.with_newest(Summary(number, Stamp(1, number), past, number + 1))

    states = [
        state_of(flows(300, rng, 60), *[block([7], range(1000 * n, 1000 * n + 300))] * (n in (26, 39)))
        for n in range(40)
    ]
    summaries = Summaries()
    for number in range(40):
        verdict, summaries = after(summaries, number)
    stored = Summaries.from_bytes(summaries.to_bytes())
    assert (stored.newest.number, after(stored, 39)[0]) == (38, verdict)
    assert verdict.findings
