"""What the judge remembers: it is right, bounded, independent of batching, and can be stored."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from schatten import Sketch
from schatten_sketches.findings import keys, reach
from schatten_sketches.findings.activity import activity_of
from schatten_sketches.findings.judge import Judge, Rules
from schatten_sketches.findings.summaries import Stamp, Summaries, Summary
from schatten_sketches.settings import MatrixSettings
from schatten_sketches.spec import Spec
from tests.support.embeddings import Model, sketch_of
from tests.support.streams import HOUR, block, flows, state_of


def story():
    """Seventy hours with a gap, two scans and a steady key that stops."""
    rng, windows = np.random.default_rng(0), []
    for hour in (*range(45), *range(49, 70)):
        pairs = [(f"h{row}", f"s{col}", 1.5) for row, col in rng.integers(0, 12, (300, 2))]
        pairs += [("probe", f"{hour}.{n}", 1) for n in range(200)] * (hour in (30, 56))
        pairs += [("replica ü", "vault", 60)] * (hour < 63)
        sketch = Sketch(keys="text")
        sketch.update(pairs)
        windows.append(activity_of(sketch._state, hour, HOUR))
    return Rules(Spec(keys="text"), HOUR, MatrixSettings()), windows


def rows():
    rng = np.random.default_rng(0)
    model, other = Model(rng), Model(rng)
    states = [sketch_of((other if 30 <= hour < 50 else model).rows(200))._state for hour in range(60)]
    return Rules(states[0].spec, HOUR, MatrixSettings()), [activity_of(one, n, HOUR) for n, one in enumerate(states)]


@pytest.fixture(scope="module", params=[story, rows])
def stream(request):
    rules, windows = request.param()
    return rules, windows, Judge(rules).judge(windows)


def test_the_story_has_its_findings():
    rules, windows = story()
    found = [(n, one.type, one.key) for n, verdict in Judge(rules).judge(windows).items() for one in verdict.findings]
    assert found == [(30, "reach", "probe"), (45, "drop", None), (56, "reach", "probe"), (63, "drop", "replica ü")]


@settings(max_examples=15)
@given(st.sets(st.integers(1, 65)))
def test_verdicts_do_not_depend_on_batches_or_on_storing_the_past_between_them(stream, cuts):
    rules, windows, expected = stream
    found, past, bounds = {}, {}, [0, *sorted(cuts), len(windows)]
    for start, end in zip(bounds, bounds[1:], strict=False):  # noqa: RUF007
        judge = Judge(rules, past)
        found |= judge.judge(windows[start:end])
        past = Summaries.from_bytes(Summaries((Summary(0, Stamp(0, 0), judge.past(), end),)).to_bytes()).newest.past
    assert found == expected


def test_going_on_from_a_past_does_not_change_it(stream):
    rules, windows, _ = stream
    judge = Judge(rules)
    judge.judge(windows[:40])
    past = judge.past()
    assert Judge(rules, past).judge(windows[40:]) == judge.judge(windows[40:]) == Judge(rules, past).judge(windows[40:])


def test_an_open_gap_has_the_verdict_that_it_has_once_it_is_closed():
    rules, windows = story()
    judge = Judge(rules)
    judge.judge(windows[:45])
    assert Judge.open_gap(rules, judge.past(), 45) == {}
    assert Judge.open_gap(rules, judge.past(), 49) == {45: judge.judge(windows[45:46])[45]}


def test_the_past_is_bounded_and_keeps_the_keys_that_return(rng):
    judge, count = Judge(Rules(Spec(), HOUR, MatrixSettings())), 150_000
    for hour in range(8):
        strangers = count * hour + 1000 + np.arange(count)
        state = state_of(flows(2000, rng, 30), block([5], strangers), block(strangers[:50_000], [5]), limit=10**6)
        judge.judge([activity_of(state, hour, HOUR)])
    past = judge.past()
    assert reach.ROOM / 2 < len(past["reach"]["pairs"]) <= reach.ROOM
    for records in (past["volume0"]["keys"], past["volume1"]["keys"]):
        assert keys.ROOM / 2 < len(records) <= keys.ROOM
        assert (records["count"][records["id"] < 30] == 8).sum() == 30


def test_summaries_are_few_and_one_is_near_any_change():
    summaries = Summaries()
    for number in range(5000):
        summaries = summaries.with_newest(Summary(number, Stamp(0, 0), {}, number + 1))
    assert len(summaries.all) <= 15
    assert all(5000 - summaries.before(5000 - back).newest.ordinal <= 4 * back for back in range(1, 5000))
