"""An incident, as it is stored and as it is listed."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple

from schatten_service.store.alerts import IncidentRow
from schatten_sketches.findings.finding import Finding, Key
from schatten_sketches.findings.listing import ends_of
from schatten_sketches.settings import FindingType
from schatten_sketches.timeline.times import written

SHOWN_FOR = 16 * 60  # seconds. The documented 15 minutes, plus one to allow for the scrape interval

State = Literal["open", "acknowledged", "resolved"]
Judgement = Literal["real", "noise"]
Event = Literal["opened", "reopened", "resolved", "deleted"]

_MOST_SPECIFIC_FIRST: list[FindingType] = ["reach", "volume", "drop", "drift", "norm"]


class Sighting(NamedTuple):
    """A finding, with the number of its window."""

    number: int
    finding: Finding
    is_echo: bool = False
    """It only shows the return to normal, after the detectors had learned the event's level."""
    usual: float | None = None
    """The level of its series, if what the detectors expected was that of an earlier event."""

    @property
    def identity(self) -> tuple[object, ...]:
        """Return what stays the same while its window fills."""
        return self.number, self.finding.type, self.finding.side, self.finding.key

    @property
    def precedence(self) -> tuple[float, ...]:
        """Order findings so that an attacker's comes before its victim's. Rows act, and cols are acted on."""
        finding = self.finding
        specificity = _MOST_SPECIFIC_FIRST.index(finding.type)
        return self.is_echo, specificity, finding.side == "col", self.number, -finding.score


def lead_of(sightings: Sequence[Sighting]) -> Sighting:
    """Return the finding that speaks for them all: the culprit's worst."""
    first = min(sightings, key=lambda one: one.precedence)
    alike = (one for one in sightings if one.identity[1:] == first.identity[1:] and not one.is_echo)
    return max(alike, key=lambda one: one.finding.score)


@dataclass(frozen=True)
class Incident:
    id: str
    matrix: int
    seconds: int
    """The length of the matrix's windows."""
    sightings: tuple[Sighting, ...]
    """Oldest first. Those that were withdrawn are left out, unless all were."""
    last: int
    """The last window that was not normal."""
    levels_before: dict[str, float] = field(default_factory=dict)
    """The stream's `updates` and `total` in a window before it began, where those are known."""
    state: State = "resolved"
    end: int | None = None
    opened: int | None = None
    """When it last opened. One that was born resolved never has."""
    is_withdrawn: bool = False
    is_resolved_by_hand: bool = False
    has_reopened: bool = False
    verdict: Judgement | None = None
    note: str | None = None

    @classmethod
    def from_json(cls, text: str) -> "Incident":
        fields = json.loads(text)
        sightings = tuple(Sighting(n, Finding.from_json(one), *rest) for n, one, *rest in fields.pop("sightings"))
        return cls(sightings=sightings, **fields)

    def to_row(self) -> IncidentRow:
        body = json.dumps({name: getattr(self, name) for name in self.__dataclass_fields__})
        return IncidentRow(self.id, body, self.matrix, self.start, self.end, self.opened, self.state, self.verdict)

    @cached_property
    def lead(self) -> Finding:
        return lead_of(self.sightings).finding

    @property
    def start(self) -> int:
        return self.sightings[0].number * self.seconds

    @property
    def score(self) -> float:
        return max(one.finding.score for one in self.sightings if not one.is_echo)

    @property
    def keys(self) -> list[Key]:
        """Return the culprit and any keys that acted with it, but no victims."""
        alike = (one for _, one, *_ in self.sightings if (one.type, one.side) == (self.lead.type, self.lead.side))
        return list(dict.fromkeys(key for one in (self.lead, *alike) for key in one.culprits if key is not None))

    def end_at(self, now: float) -> int:
        """Return the end that it has if it is resolved now."""
        return max(min((self.last + 1) * self.seconds, int(now)), self.start + 1)

    def is_shown(self, now: float) -> bool:
        """Say whether it has a gauge."""
        is_fresh = self.opened is not None and now < self.opened + SHOWN_FOR and not self.is_withdrawn
        return self.state != "resolved" or is_fresh

    def to_dict(self, matrix: str) -> dict[str, Any]:
        lead = self.lead
        return {
            "id": self.id,
            "matrix": matrix,
            "state": self.state,
            "type": lead.type,
            "key": lead.key,
            "side": lead.side,
            "keys": self.keys,
            "summary": lead.summary,
            "score": self.score,
            "start": written(self.start),
            "end": None if self.end is None else written(self.end),
            "findings": [finding.to_dict(ends_of(number, self.seconds)) for number, finding, *_ in self.sightings],
            "withdrawn": self.is_withdrawn,
            "verdict": self.verdict,
            "note": self.note,
        }
