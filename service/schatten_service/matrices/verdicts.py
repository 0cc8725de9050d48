"""The verdicts on one matrix's windows, and how far they are current."""

import json
import math
from bisect import bisect_left
from collections.abc import Mapping
from typing import NamedTuple

from schatten_service.matrices.memory import Held, Paged
from schatten_sketches.findings.finding import Finding, Verdict
from schatten_sketches.findings.summaries import Stamp, Summaries
from schatten_sketches.timeline.timeline import Timeline
from schatten_sketches.timeline.windows import BEFORE_ALL


class Judged(NamedTuple):
    verdict: Verdict
    stamp: Stamp

    def to_json(self) -> str:
        return json.dumps([*self.verdict[:3], *self.stamp, self.verdict.is_changed])

    @classmethod
    def from_json(cls, text: str) -> "Judged":
        score, unsettled_score, findings, rules, updates, *rest = json.loads(text)  # the rest varies with the format
        verdict = Verdict(score, unsettled_score, tuple(map(Finding.from_json, findings)), rest == [True])
        return cls(verdict, Stamp(rules, updates))


class Verdicts:
    """Only the event loop's thread may change it."""

    def __init__(self) -> None:
        self.judged: dict[int, Judged] = {}
        """By window. An empty window is here only if it is the first of a gap that is a finding."""
        self.flagged: list[int] = []
        """The numbers of the windows that have findings, in order."""
        self.timeline: Timeline[Paged] | None = None
        """The timeline of the latest pass. It keeps windows dropped since then, until the summaries include them."""
        self.summaries = Held[Summaries](None)
        self.unstored: set[int] = set()
        self.version: int | None = None
        """The matrix's version at the start of the latest pass that came to its end."""
        self.reference: tuple[int, int] | None = None
        """The id and the version of the matrix's reference, at the start of the latest pass."""
        self.rules = 0
        """The digest of the latest pass's rules."""
        self.is_outdated = False
        """The settings have changed since the verdicts and the incidents were made."""
        self.gap_end = BEFORE_ALL
        """The silence after the newest window has been judged up to this window."""
        self.unjudged_from = -math.inf
        """The latest pass has not got to this window yet."""
        self.changed_from = math.inf
        """The oldest window that has changed since the start of that pass."""
        self.settled_before = BEFORE_ALL
        """The windows before this one were settled when their verdicts were last current."""
        self.unreviewed_from = -math.inf
        """The incidents are up to date with the windows before this one."""

    @property
    def stale_from(self) -> float:
        """The verdicts before this window are current, apart from the batches that are still on the workers."""
        return min(self.unjudged_from, self.changed_from)

    def note_change(self, number: float) -> None:
        self.changed_from = min(self.changed_from, number)

    def begin_pass(self) -> None:
        self.unjudged_from, self.changed_from = self.stale_from, math.inf

    def enter(self, number: int, verdict: Verdict, stamp: Stamp) -> None:
        was_flagged = number in self.judged and bool(self.judged[number].verdict.findings)
        self.judged[number], self.unreviewed_from = Judged(verdict, stamp), min(self.unreviewed_from, number)
        self.unstored.add(number)
        if was_flagged != bool(verdict.findings):
            place = bisect_left(self.flagged, number)
            self.flagged[place : place + was_flagged] = [number] if verdict.findings else []

    def enter_gap(self, number: int, verdict: Verdict | None, stamp: Stamp) -> None:
        """Do as `enter` for the first empty window of a gap. With None, that gap is no finding."""
        if verdict and (not self.timeline or self.timeline.keeps(number)):
            self.enter(number, verdict, stamp)
        elif number in self.judged:
            self._forget(number)
            self.flagged.remove(number)
            self.unreviewed_from = min(self.unreviewed_from, number)

    def note_stored(self, stored: Mapping[int, Judged]) -> None:
        """Note that these verdicts are on disk. One that has changed since they were taken is still unstored."""
        self.unstored -= {number for number, judged in stored.items() if self.judged.get(number) is judged}

    def move_to(self, timeline: Timeline[Paged]) -> None:
        """Switch to a new timeline, and forget the verdicts on the windows that it has dropped."""
        since = timeline.since
        if self.timeline and since is not None:
            dropped, flagged = (bisect_left(numbers, since) for numbers in (self.timeline.numbers, self.flagged))
            for number in sorted({*self.timeline.numbers[:dropped], *self.flagged[:flagged]} & self.judged.keys()):
                self._forget(number)
            del self.flagged[:flagged]
        self.timeline = timeline

    def _forget(self, number: int) -> None:
        del self.judged[number]
        self.unstored.discard(number)
