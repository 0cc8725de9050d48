"""How strong a sign must be in this stream.

A stream's habits give many signs of like strength, while true events are few and far apart in strength. So the
threshold is the least strength, from 1 up, just under which the stream's own peaks have been rare. Events far above it
do not move it, however many there are.
"""

import numpy as np

from sketches.arrays import Floats
from sketches.findings.past.series import SLOT, Series
from sketches.timeline.times import WEEK

NEAR = 1.25  # the factor within which two strengths are alike
STEP = 1.03  # between the thresholds that are tried
RARE, FEW = 2.0, 2  # peaks in a week, and beside those in all
COMMON = 0.8  # the quantile of the latest windows' strengths under which the threshold never lies


def threshold(strengths: Series, measure: int, seconds: int) -> float:
    """Return the threshold of one measure, given its strengths in earlier windows."""
    recent, by_slot = strengths.recent[:, measure], strengths.highs[:, measure]
    if NEAR * by_slot.max(initial=0) < 1:
        return 1.0
    least = max(float(np.sort(recent)[int(COMMON * (len(recent) - 1))]), 1.0)
    weeks = float(strengths.slots[-1] - strengths.slots[0]) * max(seconds, SLOT) / WEEK
    allowed = int(FEW + RARE * min(weeks, 4))
    return _past_the_crowd(by_slot, _past_the_crowd(recent, least, allowed), allowed)


def _past_the_crowd(strengths: Floats, least: float, allowed: int) -> float:
    """Return the least strength from `least` up that has at most `allowed` peaks just under it."""
    inner = strengths[1:-1]  # a sign that is still growing is no peak, so it cannot raise its own threshold
    peaks = np.sort(inner[(inner > strengths[:-2]) & (inner >= strengths[2:]) & (NEAR * inner > least)])
    candidates = least * STEP ** np.arange(200)
    near = peaks.searchsorted(candidates, "right") - peaks.searchsorted(candidates / NEAR, "right")
    return float(candidates[np.argmax(near <= allowed)])
