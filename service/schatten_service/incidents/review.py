"""Brings a matrix's incidents up to date with its verdicts, in one walk through the windows that have changed."""

import secrets
from bisect import bisect_left
from collections import defaultdict, deque
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from schatten_service.incidents.course import Course
from schatten_service.incidents.incident import Event, Incident, Sighting, lead_of
from schatten_service.incidents.parties import Parties, Party
from schatten_service.matrices.matrix import Matrix
from schatten_sketches.findings.calibration import pause_of
from schatten_sketches.findings.ignore import covers, in_force
from schatten_sketches.steps import Steps
from schatten_sketches.timeline.times import HOUR

RECOVERY = 3  # settled normal windows, after which an incident resolves
MAX_SIGHTINGS = 50  # that an incident lists: its first and its last, with the one that leads it


class Update(NamedTuple):
    incident: Incident
    events: list[Event]


class _Draft:
    """An incident during the walk."""

    def __init__(self, incident: Incident, is_new: bool = False) -> None:
        self.before, self.is_new = incident, is_new
        self.sightings, self.first, self.last = list(incident.sightings), incident.sightings[0].number, incident.last
        self.parties, self.is_fall = Parties(set(), set(), set()), False
        """Those of all its findings; and whether one is a `drop`, so that an empty window is not normal."""

    def add(self, sighting: Sighting) -> None:
        sightings = sorted([*self.sightings, sighting], key=lambda one: one.number)
        left_out, lead = range(MAX_SIGHTINGS // 2, len(sightings) - MAX_SIGHTINGS // 2), lead_of(sightings)
        self.sightings = [one for i, one in enumerate(sightings) if i not in left_out or one is lead]
        self.first = min(self.first, sighting.number)


class Review:
    def __init__(self, matrix: Matrix, start: float, now: float) -> None:
        """The verdicts before window `start` are as they were at the last review. No pass may run meanwhile."""
        self._matrix, self._course, self._now = matrix, Course(matrix), now
        self._timeline, self._settings, self._start = self._course.timeline, matrix.settings, start
        self._seconds = self._timeline.windowing.seconds
        self._pause, self.settled_before = pause_of(self._seconds), self._course.settled_before
        self._by_party = defaultdict[Party, set[_Draft]](set)
        flagged, judged = matrix.verdicts.flagged, matrix.verdicts.judged
        numbers = flagged[bisect_left(flagged, start) :]
        self._recent = [Sighting(number, one) for number in numbers for one in judged[number].verdict.findings]

    @property
    def lookback(self) -> int:
        """Return the seconds by which an incident may be older than the pause, and still have an echo."""
        types = {one.finding.type for one in self._recent}
        return self._course.cycle * self._seconds if types & {"drop", "norm"} else 0

    def of(self, stored: Iterable[Incident]) -> Steps[list[Update]]:
        """Return the incidents that are new or have changed. `stored` must have all that could be affected."""
        standing, drafts = {one.identity: one for one in self._recent}, list(map(_Draft, stored))
        for draft in drafts:
            self._refresh(draft, standing)
            yield

        known, fresh = {one.identity for draft in drafts for one in draft.sightings}, defaultdict(list)
        for one in self._recent:
            is_shown = one.number < self.settled_before or not one.finding.once_settled
            if is_shown and one.identity not in known:
                fresh[one.number].append(one)
        yield from self._walk(drafts, fresh)
        updates = (self._concluded(draft) for draft in drafts)
        return [new for new, draft in zip(updates, drafts, strict=True) if draft.is_new or new.incident != draft.before]

    def _refresh(self, draft: _Draft, standing: dict[tuple[object, ...], Sighting]) -> None:
        """Take a stored incident's findings as they are now. One that was withdrawn may still lead others to it."""

        def now_of(one: Sighting) -> Sighting | None:
            if one.number >= self._start and self._timeline.keeps(one.number):
                is_in_doubt = one.finding.once_settled and one.number >= self.settled_before
                if one.identity in standing:
                    return one._replace(finding=standing[one.identity].finding)
                return one if not was_withdrawn and (is_in_doubt or self._course.is_still_over_limit(one)) else None
            if was_withdrawn:
                return None
            if draft.before.is_shown(self._now) and not self._timeline.keeps(one.number):
                rules = in_force(self._settings.ignore, one.number * self._seconds, self._matrix.spec)
                return None if covers(rules, one.finding, self._matrix.spec) else one
            return one

        was_withdrawn = draft.before.is_withdrawn
        for one in draft.sightings:
            if not one.is_echo:
                self._enter(draft, one)
        count, draft.sightings = len(draft.sightings), [now for one in draft.sightings if (now := now_of(one))]
        newest = max((one.number for one in draft.sightings if not one.is_echo), default=None)
        if newest is None:
            draft.sightings = []
        elif self._timeline.keeps(newest) and self._is_followed(draft):
            may_be_repaired = draft.is_fall and draft.before.end is None and self._start <= draft.last
            draft.last = newest if may_be_repaired or len(draft.sightings) < count else draft.last

    def _enter(self, draft: _Draft, sighting: Sighting) -> None:
        parties = Parties.of(sighting.finding, sighting.number, self._matrix.spec)
        for party in parties.culprits | parties.mainstays:
            self._by_party[party].add(draft)
        for own, more in zip(draft.parties, parties, strict=True):
            own |= more
        draft.is_fall |= sighting.finding.type == "drop"

    def _walk(self, drafts: list[_Draft], fresh: dict[int, list[Sighting]]) -> Steps[None]:
        """Go through the windows in order, since an event that goes on can take a much later finding."""
        waiting = deque(sorted(filter(self._is_followed, drafts), key=lambda draft: draft.last))
        unfinished = [one.last for one in waiting if one.before.state != "resolved" or one.last < one.before.last]
        numbers, following = self._timeline.numbers, dict[_Draft, None]()
        for draft in waiting:
            self._extend(draft, draft.last)
        for number in sorted({*numbers[bisect_left(numbers, min([self._start, *unfinished])) :], *fresh}):
            for sighting in sorted(fresh.get(number, ()), key=lambda one: one.precedence):
                draft = self._placed(sighting, drafts)
                following |= {draft: None} if self._is_followed(draft) else {}
            while waiting and waiting[0].last < number:
                following[waiting.popleft()] = None
            following = {draft: None for draft in following if number <= draft.last + self._pause}
            for draft in following:
                has_ended = number > draft.last + self._recovery(draft)
                if number > draft.last and self._course.goes_on(draft.sightings, number, has_ended):
                    self._extend(draft, number)
            yield

    @staticmethod
    def _is_followed(draft: _Draft) -> bool:
        return bool(draft.sightings) and not draft.before.is_resolved_by_hand

    def _recovery(self, draft: _Draft) -> int:
        """An event that has come back once must stay away for longer, or each of its bursts would be told."""
        return self._pause if draft.before.has_reopened else RECOVERY

    def _extend(self, draft: _Draft, number: int) -> None:
        last = max(draft.last, number)
        draft.last = self._course.end_of_silence(last) if draft.is_fall else last

    def _placed(self, sighting: Sighting, drafts: list[_Draft]) -> _Draft:
        """Add a finding to its incident. One that shows the return to normal goes with the event that has ended."""
        number, type_ = sighting.number, sighting.finding.type
        for draft in reversed(drafts) if type_ in ("drop", "norm") else ():
            reach = self._course.cycle if draft.before.is_resolved_by_hand else self._pause
            is_opposite = bool(draft.sightings) and draft.is_fall != (type_ == "drop")
            if is_opposite and draft.first < number <= draft.last + reach:
                judged = self._course.after(draft.before, sighting)
                if judged and judged.is_echo:
                    draft.add(judged)
                    return draft
                sighting = judged or sighting
        return self._joined(sighting, drafts)

    def _joined(self, sighting: Sighting, drafts: list[_Draft]) -> _Draft:
        """Add a finding to the incident that it belongs to, or to a new one."""

        def is_near(draft: _Draft) -> bool:
            reach = 0 if draft.before.is_resolved_by_hand else self._pause
            return draft.first - self._pause <= number <= draft.last + reach

        def preference(draft: _Draft) -> tuple[object, ...]:
            return not draft.first <= number <= draft.last, draft.before.end is not None, draft.first, draft.before.id

        number, parties = sighting.number, Parties.of(sighting.finding, sighting.number, self._matrix.spec)
        candidates = {one for party in set().union(*parties) for one in self._by_party.get(party, ())}
        linked = (one for one in candidates if is_near(one) and parties.are_linked_to(one.parties))
        draft = min(linked, key=preference, default=None)
        if draft:
            draft.add(sighting)
        else:
            onset = (sighting,), number, self._course.stream_before(number)
            draft = _Draft(Incident(secrets.token_hex(8), self._matrix.id, self._seconds, *onset), is_new=True)
            drafts.append(draft)
        self._enter(draft, sighting)
        if not draft.before.is_resolved_by_hand:
            self._extend(draft, number)
        return draft

    def _concluded(self, draft: _Draft) -> Update:
        before, now, events = draft.before, self._now, list[Event]()
        sightings = tuple(draft.sightings) or before.sightings
        incident = replace(before, sightings=sightings, last=draft.last, is_withdrawn=not draft.sightings)
        if before.is_resolved_by_hand:
            return Update(incident, events)
        is_over = incident.is_withdrawn or self.settled_before > draft.last + self._recovery(draft)
        # Until the next window has settled, nobody can know that an event has ended.
        is_past = now > (draft.last + 1) * self._seconds + max(HOUR, self._seconds + self._settings.lateness)
        has_grown = draft.is_new or draft.last > before.last or before.is_withdrawn

        if before.state == "resolved" and has_grown and not (is_past or incident.is_withdrawn):
            if before.opened is None:
                incident, events = replace(incident, state="open", opened=int(now), end=None), ["opened"]
            elif not is_over:
                incident = replace(incident, state="open", opened=int(now), end=None, has_reopened=True)
                events = ["reopened"]
        if incident.state != "resolved" and is_over:
            return Update(replace(incident, state="resolved", end=incident.end_at(now)), [*events, "resolved"])
        if incident.state == "resolved" and (draft.is_new or draft.last != before.last):
            incident = replace(incident, end=incident.end_at(now))
        return Update(incident, events)
