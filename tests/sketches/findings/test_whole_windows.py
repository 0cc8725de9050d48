"""What the verdict catches, and what it lets pass."""

import pytest

from schatten_sketches.spec import Spec
from tests.support.streams import HOUR, RATES, T, block, embeddings, flows, judged, traffic, unusual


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
