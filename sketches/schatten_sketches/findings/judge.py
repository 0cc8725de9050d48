"""Runs the detectors on a window, and decides which of their signs are findings."""

from typing import NamedTuple

import numpy as np

from schatten_sketches.findings import drift, drop, norm, reach, volume
from schatten_sketches.findings.activity import Activity
from schatten_sketches.findings.finding import UNUSUAL, Finding, Verdict
from schatten_sketches.findings.past import episodes
from schatten_sketches.findings.past.breadth import Breadth
from schatten_sketches.findings.past.marks import Clock
from schatten_sketches.findings.past.series import Series
from schatten_sketches.findings.past.thresholds import threshold
from schatten_sketches.findings.sign import NOTABLE, Measure, Sign
from schatten_sketches.settings import MatrixSettings
from schatten_sketches.timeline.figures import Figures
from schatten_sketches.timeline.times import DAY

VERSION = 3  # of the detectors. Raising it makes a service judge its stored windows again
FORGOTTEN = 366 * DAY  # a silence, after which the stream is taken to be a new one
UNCALIBRATED = 8  # windows at the start, in which so much is new that their signs say nothing of the stream


class Past(NamedTuple):
    """All that is remembered of a stream's earlier windows."""

    windows: int = 0
    last: int = 0
    """The number of the latest window."""
    breadth: Breadth = Breadth()
    of_reach: reach.Past = reach.Past()
    of_volume: volume.Past = volume.Past()
    of_drop: drop.Past = drop.Past()
    of_norm: norm.Past = norm.Past()
    of_drift: drift.Past = drift.Past()
    strengths: Series = Series.of_width(len(Measure))
    events: episodes.Episodes = ()

    def under_new_rules(self) -> "Past":
        """Forget the usual levels, since what a new `ignore` rule leaves out would look like a drop from them."""
        return self._replace(of_drop=drop.Past())


def judge(
    window: Activity, figures: Figures, past: Past, settings: MatrixSettings, reference: drift.Pool | None = None
) -> tuple[Verdict, Past]:
    """Return the verdict on the window that follows the past, and the past that includes it.

    A reference says what is normal for `drift`. A departure from it is reported in every window that has one.
    """
    number, seconds = window.number, window.seconds
    if past.windows and number - past.last > max(FORGOTTEN / seconds, 100):  # as after stray times in 1970
        past = Past()
    clock = Clock.at(number, seconds, past.windows)
    growth, breadth = past.breadth.after(window, clock)
    heavy, volume_past, usual_totals = volume.detect(window, past.of_volume, clock, growth, settings.least)
    reached, reach_past = reach.detect(window, past.of_reach, clock, growth)
    dropped, drop_past = drop.detect(window, past.of_drop)
    risen, norm_past = norm.detect(window, past.of_norm, figures, usual_totals)
    moved, drift_past = list[Sign](), past.of_drift
    if window.state.spec.traits.takes_rows:
        moved, drift_past = drift.detect(window.state, figures, past.of_drift, clock, reference)

    strengths, seen = np.zeros(len(Measure)), past.events
    scores, findings, events = {True: 0.0, False: 0.0}, [], list[Sign]()
    for sign in (*reached, *heavy, *moved, *sorted(dropped, key=lambda sign: sign.measure is Measure.LIGHTER), *risen):
        is_told = sign.measure.type == "drift" and bool(reference and reference.windows)
        has_own_threshold = sign.measure.type == "drift"
        least = 1 if has_own_threshold else threshold(past.strengths, sign.measure, seconds)
        score = round(UNUSUAL * float(sign.strength) / least, 2)
        is_news = not any(_explains(event, sign) for event in events)
        is_excused = sign.measure.type == "volume" and sign.amount < settings.least
        if sign.strength >= NOTABLE and not is_told:
            is_excused = is_excused or episodes.is_scheduled(past.events, sign, number, seconds)
            is_news = is_news and not episodes.was_reported(past.events, sign, number, seconds)
            if past.windows:  # in the first window everything is new
                seen = episodes.with_sign(seen, sign, number, seconds, reported=score > UNUSUAL and clock.is_judging)
        if score > UNUSUAL or (is_excused and sign.strength >= NOTABLE):
            events.append(sign)
        if is_news and not is_excused:
            strengths[sign.measure] = max(strengths[sign.measure], sign.strength)
            scores[sign.once_settled] = max(scores[sign.once_settled], score)
            if score > UNUSUAL and clock.is_judging:
                rows, cols, key, summary = sign.wording()
                findings.append(Finding(sign.measure.type, score, rows, cols, summary, key, sign.once_settled))

    history = past.strengths.with_window(number, seconds, strengths) if past.windows >= UNCALIBRATED else past.strengths
    of_detectors = reach_past, volume_past, drop_past, norm_past, drift_past
    after = Past(past.windows + 1, number, breadth, *of_detectors, history, seen)
    if not clock.is_judging:
        return Verdict(), after
    return Verdict(max(scores.values()), scores[False], tuple(sorted(findings, key=lambda one: -one.score))), after


def _explains(event: Sign, sign: Sign) -> bool:
    """Say whether a sign is only another face of an event."""
    if sign.measure.type == "norm":
        return event.measure.type != "drop"
    if sign.measure.type == "drift":
        return event.measure.type == "drift"
    if sign.measure is Measure.LIGHTER:
        return event.measure.type == "drop"
    if sign.measure.type == event.measure.type == "volume":
        return not set(sign.culprits).isdisjoint(event.culprits)
    return sign.measure.type == "volume" and event.measure is Measure.REACH and sign.culprits[:1] == event.culprits[:1]
