"""How strong a sign must be in this stream.

A stream's habits give many signs of like strength, while true events are few and far apart in strength. So the
threshold is the least strength, from 1 up, near which the stream's own peaks have been rare. Events far above it
do not move it, however many there are.
"""

from schatten_sketches.arrays import Floats
from schatten_sketches.compiled import compiled
from schatten_sketches.findings.past.series import SLOT, Series
from schatten_sketches.timeline.times import WEEK

NEAR = 1.25  # the factor within which two strengths are alike
STEP, MAX_STEPS = 1.03, 400  # the ratio of the thresholds that are tried, and their number
RARE, FEW = 2.5, 2  # peaks in a week, and beside those in all
COMMON = 0.8  # the quantile of the latest windows' strengths under which the threshold never lies


def threshold(strengths: Series, measure: int, seconds: int) -> float:
    """Return the threshold of one measure, given its strengths in earlier windows."""
    slots = strengths.slots
    weeks = int(slots[-1] - slots[0]) * max(seconds, SLOT) / WEEK if len(slots) else 0
    return _past_the_crowd(strengths.recent, strengths.highs, int(measure), int(FEW + RARE * min(weeks, 4)))


@compiled()
def _past_the_crowd(recent: Floats, by_slot: Floats, measure: int, allowed: int) -> float:
    """Return the least strength from 1 up that few windows exceed, with at most `allowed` peaks near it."""
    least = 1.0
    for _ in range(MAX_STEPS):
        above = 0
        for strength in recent[:, measure]:
            above += strength > least
        peaks = max(_peaks_near(recent, measure, least), _peaks_near(by_slot, measure, least))
        if above <= 1 + (1 - COMMON) * len(recent) and peaks <= allowed:
            break
        least *= STEP
    return least


@compiled()
def _peaks_near(strengths: Floats, measure: int, level: float) -> int:
    """A sign that is still growing is no peak, so it cannot raise its own threshold."""
    count, lowest, highest = 0, level / NEAR, level * NEAR
    for i in range(1, len(strengths) - 1):
        own = strengths[i, measure]
        if lowest < own <= highest:
            count += strengths[i - 1, measure] < own and strengths[i + 1, measure] <= own
    return count
