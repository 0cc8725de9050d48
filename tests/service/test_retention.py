"""What `keep` drops is reported, and a system clock that jumps costs neither later windows nor idempotency keys."""

import time
from itertools import combinations

import pytest

from schatten_sketches.spec import Spec
from schatten_sketches.timeline.times import written
from tests.support.in_process import Harness
from tests.support.streams import HOUR, T

pytestmark = pytest.mark.slow

YEAR = 365 * 24 * HOUR
PATH = "/v1/matrices/m"


@pytest.fixture
def harness(new_store):
    with Harness(new_store()) as running:
        running.create("m", Spec(), window=HOUR, keep=2)
        yield running


@pytest.fixture
def set_clock(monkeypatch):
    def set_clock(now):
        monkeypatch.setattr(time, "time", lambda: float(now))

    return set_clock


def post(harness, *hours, key=None):
    """Post one update in each of these hours after T, or else one that has the time of its arrival."""
    body = {"updates": [[0, 0, 1, T + HOUR * hour] for hour in hours] or [[0, 0, 1]]}
    return harness.request("POST", f"{PATH}/updates", json=body, headers={"Idempotency-Key": key} if key else {})


def windows(harness):
    listed = harness.request("GET", f"{PATH}/windows").json()["windows"]
    assert not any(window.get("pending") for window in listed)
    return {window["start"]: window["updates"] for window in listed}


@pytest.mark.parametrize("between", ["nothing", "a query", "a restart", "a checkpoint and a restart"])
def test_a_reply_says_exactly_when_updates_are_too_old_for_a_window(harness, between):
    for hours, since in (([5], None), ([7], None), ([8], None), ([7], None), ([5], 6), ([6], 7), ([2, 8], 7)):
        note = post(harness, *hours).json().get("note")
        assert note == (
            since
            and f"the updates from before {written(T + HOUR * since)} are too old for any window, and count only in "
            "the total: keep is 2"
        )
        if "query" in between:
            windows(harness)
        if "checkpoint" in between:
            harness.checkpoint()
        if "restart" in between:
            harness.restart()
    assert windows(harness) == {written(T + 7 * HOUR): 2, written(T + 8 * HOUR): 2}


def test_a_batch_with_more_windows_than_are_kept_is_reported_again_when_it_is_repeated(harness):
    notes = [post(harness, 1, 2, 3, key="k").json()["note"] for _ in range(2)]
    assert all(written(T + 2 * HOUR) in note for note in notes)


def test_a_lower_keep_applies_to_the_next_reply(harness):
    post(harness, 1, 2)
    harness.request("PATCH", PATH, json={"keep": 1})
    assert "keep is 1" in post(harness, 1).json()["note"]


@pytest.mark.parametrize("restart", [False, True])
def test_updates_get_windows_after_the_clock_has_jumped_ahead_and_back(harness, set_clock, restart):
    for now in (T, T + YEAR, T + YEAR + HOUR, T + YEAR + 2 * HOUR):
        set_clock(now)
        post(harness)
        windows(harness)
    harness.checkpoint()
    for hour in (1, 2, 3):
        set_clock(T + HOUR * hour)
        assert "note" not in post(harness).json()
        if restart:
            harness.checkpoint()
            harness.restart()
        assert windows(harness)[written(T + HOUR * hour)] == 1
    assert harness.request("GET", PATH).json()["since"] == written(T + 2 * HOUR)
    assert harness.request("GET", f"{PATH}/schatten", params={"p": 1, "last": "1h"}).json()["estimate"] == 2
    assert T // HOUR + 3 in harness.coordinator.catalogue["m"].verdicts.judged


def total(harness, first, end):
    """Return the sum over some hours after T, or None if it is refused."""
    hours = {"start": T + HOUR * first, "end": T + HOUR * end}
    reply = harness.request("GET", f"{PATH}/schatten", params={"p": 1, **hours})
    return None if reply.status_code == 422 else reply.json()["estimate"]


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("hours", [[-30], [-30, -29, -28], [2], [30, 31, 32]], ids=str)
def test_no_jump_of_the_clock_makes_a_range_partial(harness, set_clock, hours, restart):
    posted = [*range(6), *hours, 5, 6]
    for hour in posted:
        set_clock(T + HOUR * hour)
        post(harness)
        windows(harness)
        if restart:
            harness.checkpoint()
            harness.restart()
        so_far = posted[: harness.coordinator.catalogue["m"].updates]
        for first, end in combinations([-30, -29, 0, 3, 4, 5, 6, 7, 30, 32, 33], 2):
            assert total(harness, first, end) in (None, sum(first <= one < end for one in so_far))
    assert total(harness, 6, 7) == 1


def test_one_batch_of_many_windows_under_a_wrong_clock_keeps_no_later_update_out(harness, set_clock):
    set_clock(T + YEAR)
    post(harness, *range(1000, 1010))
    windows(harness)
    set_clock(T)
    post(harness)
    assert (total(harness, 0, 1), total(harness, 0, 1001)) == (1, None)


@pytest.mark.parametrize("jump", [YEAR, -YEAR])
def test_idempotency_keys_outlast_a_jump_of_the_clock(harness, set_clock, jump):
    for number, now in enumerate((T, T + jump, T)):
        set_clock(now)
        harness.restart()
        post(harness, key=f"{number}")
        harness.checkpoint()
        assert all("idempotent-replayed" in post(harness, key=f"{old}").headers for old in range(number + 1))
    assert harness.total("m")[0].updates == 3
