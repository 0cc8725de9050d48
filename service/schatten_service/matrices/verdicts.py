"""The verdicts on one matrix's windows, and how far they are current."""

import json
import math
from bisect import bisect_left
from collections import deque
from collections.abc import Container, Mapping
from typing import NamedTuple

from schatten_service.matrices.memory import Held, Paged
from schatten_sketches.findings.finding import Finding, Verdict
from schatten_sketches.findings.summaries import Stamp, Summaries
from schatten_sketches.timeline.timeline import Timeline
from schatten_sketches.timeline.windows import BEFORE_ALL

MAX_WITHDRAWN = 100


class Judged(NamedTuple):
    verdict: Verdict
    stamp: Stamp
    made: float
    """When the window was first judged, or last gained a finding."""
    settled: float | None = None
    """When it was first seen to be settled, if it has a finding that waits for that."""

    def to_json(self) -> str:
        return json.dumps([*self.verdict, *self.stamp, self.made, self.settled])

    @classmethod
    def from_json(cls, text: str) -> "Judged":
        score, unsettled_score, findings, rules, updates, made, *settled = json.loads(text)  # the last may be missing
        return cls(
            Verdict(score, unsettled_score, tuple(Finding(*fields) for fields in findings)),
            Stamp(rules, updates),
            made,
            *(settled or [made]),
        )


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
        self.withdrawn = deque[tuple[int, Finding, float]](maxlen=MAX_WITHDRAWN)
        """The findings that more updates or `keep` have taken away, with their windows and when they were made."""
        self.version: int | None = None
        """The matrix's version at the start of the latest pass that came to its end."""
        self.reference: tuple[int, int] | None = None
        """The id and the version of the matrix's reference, at the start of the latest pass."""
        self.rules = 0
        """The digest of the latest pass's rules."""
        self.gap_end = BEFORE_ALL
        """The silence after the newest window has been judged up to this window."""
        self.unjudged_from = -math.inf
        """The latest pass has not got to this window yet."""
        self.changed_from = math.inf
        """The oldest window that has changed since the start of that pass."""
        self.settled_before = BEFORE_ALL
        """The windows before this one were settled when their verdicts were last current."""
        self.newly_settled: set[int] = set()
        """Those of the unstored windows that have a finding which was first shown when the window settled."""

    @property
    def stale_from(self) -> float:
        """The verdicts before this window are current, apart from the batches that are still on the workers."""
        return min(self.unjudged_from, self.changed_from)

    def note_change(self, number: float) -> None:
        self.changed_from = min(self.changed_from, number)

    def begin_pass(self) -> None:
        self.unjudged_from, self.changed_from = self.stale_from, math.inf

    def enter(self, number: int, verdict: Verdict, stamp: Stamp, now: float) -> bool:
        """Record a new verdict, and return whether it has a finding that the window did not have before."""
        before = self.judged.get(number)
        known = {(finding.type, finding.key) for finding in before.verdict.findings} if before else set()
        has_new_finding = any((finding.type, finding.key) not in known for finding in verdict.findings)
        if before and before.stamp.rules == stamp.rules:
            self._withdraw(number, before, but={(finding.type, finding.key) for finding in verdict.findings})
        made = before.made if before and not has_new_finding else now
        self.judged[number] = Judged(verdict, stamp, made, before.settled if before else None)
        self.unstored.add(number)
        if bool(known) != bool(verdict.findings):
            place = bisect_left(self.flagged, number)
            self.flagged[place : place + bool(known)] = [number] if verdict.findings else []
        return has_new_finding

    def enter_gap(self, number: int, verdict: Verdict | None, stamp: Stamp, now: float) -> bool:
        """Do as `enter` for the first empty window of a gap. With None, that gap is no finding."""
        if verdict and (not self.timeline or self.timeline.keeps(number)):
            return self.enter(number, verdict, stamp, now)
        if number in self.judged:
            self._forget(number)
            self.flagged.remove(number)
        return False

    def settle(self, before: int, now: float) -> None:
        """Note that the windows before this one are settled, and that their verdicts include all that they hold."""
        self.settled_before = before
        for number in self.flagged[: bisect_left(self.flagged, before)]:
            judged = self.judged[number]
            if judged.settled is None and any(f.once_settled for f in judged.verdict.findings):
                self.judged[number] = judged._replace(settled=now)
                self.unstored.add(number)
                self.newly_settled.add(number)

    def note_stored(self, stored: Mapping[int, Judged]) -> None:
        """Note that these verdicts are on disk. One that has changed since they were taken is still unstored."""
        self.unstored -= {number for number, judged in stored.items() if self.judged.get(number) is judged}
        self.newly_settled &= self.unstored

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
        before = self.judged.pop(number)
        if before.stamp.rules == self.rules:
            self._withdraw(number, before, but=set())
        self.unstored.discard(number)
        self.newly_settled.discard(number)

    def _withdraw(self, number: int, judged: Judged, but: Container[object]) -> None:
        gone = (finding for finding in judged.verdict.shown(settled=False) if (finding.type, finding.key) not in but)
        self.withdrawn.extend((number, finding, judged.made) for finding in gone)
