"""Tiny windows are summed and solved together, with the same results as one at a time."""

import numpy as np
import pandas as pd
import pytest

from schatten import scan
from schatten._local import spool, tiny_windows
from tests.support.streams import HOUR, T


def flat(window):
    numbers = [float(window[name]) for name in ("updates", "frobenius", "top")]
    keys = [[key for key, _ in window[side]] for side in ("rows", "cols")]
    return (window["start"], window["score"], window["findings"], keys), [
        *numbers,
        *(w for _, w in window["rows"] + window["cols"]),
    ]


@pytest.mark.parametrize("is_text", [False, True])
@pytest.mark.parametrize(
    ("hosts", "deltas"),
    [(4, [1]), (60, [1]), (9, [-1, 1, 3]), (30, [0, 1, 10**6]), (9, [0.1, 1.5, 19.99]), (2, [0.1, 0.2, -0.3])],
)
def test_they_equal_windows_that_are_measured_alone(monkeypatch, rng, is_text, hosts, deltas):
    hours = rng.permutation(np.repeat(np.arange(120), rng.choice([0, 1, 2, 5, 20, 70, 400], 120)))
    rows, cols = rng.integers(0, hosts, (2, len(hours))).astype(str if is_text else int)
    frame = pd.DataFrame({"row": rows, "col": cols, "delta": rng.choice(deltas, len(hours)), "time": T + HOUR * hours})
    monkeypatch.setattr(spool, "TINY_AT_ONCE", 100)
    together = scan(frame, "1h", keys="text" if is_text else "integer")
    monkeypatch.setattr(tiny_windows, "are_plain", lambda *_: False)
    monkeypatch.setattr(tiny_windows, "can_measure", lambda _: False)
    alone = scan(frame, "1h", keys="text" if is_text else "integer")
    for one, other in zip(map(flat, together), map(flat, alone), strict=True):
        assert one[0] == other[0]
        assert one[1] == pytest.approx(other[1], abs=1e-6, rel=1e-9)


@pytest.mark.parametrize("room", [0, 1 << 26])
def test_a_window_that_is_tiny_in_each_batch_is_summed_whole(monkeypatch, tmp_path, room):
    monkeypatch.setattr(spool, "MAX_LOOSE_BYTES", room)
    count = 1_500_000  # several batches, each of which touches every window
    frame = pd.DataFrame({"row": 0, "col": 0, "time": T + HOUR * (np.arange(count) % 5000)})
    frame.to_csv(path := tmp_path / "flows.csv", index=False)
    assert {(window["updates"], float(window["top"])) for window in scan(path, "1h")} == {(300, 300)}


def test_an_hour_of_bursts_gets_windows_of_a_minute(rng):
    seconds = np.repeat(rng.choice(HOUR, 300, replace=False), rng.integers(1, 2000, 300))
    first, *_ = scan({"row": seconds % 7, "col": seconds % 5, "time": T + seconds})
    assert (first["start"][-3:], pd.Timestamp(first["end"]) - pd.Timestamp(first["start"])) == (
        "00Z",
        pd.Timedelta("1min"),
    )
