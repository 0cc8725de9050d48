"""A threshold rises past a stream's habits, and not past its rare events."""

import numpy as np
import pytest

from schatten_sketches.findings.calibration import SIGNAL, Threshold, calibrate, no_peaks
from schatten_sketches.findings.finding import UNUSUAL
from tests.support.streams import HOUR

THRESHOLD, HOURS = Threshold(floor=5.0, margin=1.6, rank=3.0), 336


def threshold_after(peaks):
    """Return the z that a finding needs after two weeks with these peaks, by hour."""
    signals = np.zeros((HOURS + 1, 1), SIGNAL)
    signals["z"][list(peaks), 0], signals["z"][HOURS] = list(peaks.values()), 1000
    calibrate(no_peaks(), signals, np.arange(HOURS + 1), THRESHOLD, HOUR, 1.0)
    return 1000 * UNUSUAL / signals["score"][HOURS, 0]


def test_many_peaks_of_like_strength_raise_the_threshold_past_them():
    third_newest = 6 * 0.5 ** (36 / (4 * 168))  # it has faded for 36 hours
    assert threshold_after(dict.fromkeys(range(24, HOURS, 12), 6)) == pytest.approx(1.6 * third_newest, rel=1e-3)


def test_rare_events_far_above_the_threshold_do_not_move_it():
    assert threshold_after({100: 90, 300: 90}) == threshold_after({}) == 5
