"""The demo's output agrees with the true values."""

import pytest

from tests.support.processes import run

pytestmark = pytest.mark.slow


def test_the_demo_finds_the_burst_and_its_intervals_hold():
    _, when, who, whom, _, *rows = (
        line.split("\t") for line in run("schatten", "demo").stdout.splitlines() if "\t" in line
    )
    assert (when[1], who[2], whom[2]) == (when[2], "12 of those, and 0 others", "15 of those, and 0 others")
    assert len(rows) == 9
    for _, true, _, interval, *_ in rows:
        lower, upper = map(float, interval.split(" to "))
        assert lower <= float(true) <= upper
