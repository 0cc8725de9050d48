"""The findings and the score of a window. This module needs no numpy, so that a client can import it quickly."""

from typing import Any, Literal, NamedTuple

from schatten_sketches.settings import FindingType
from schatten_sketches.spec import SideName

UNUSUAL = 4.0  # a score above this is a finding
MIN_HISTORY = 24  # windows at the start, empty or not, that have no score
LONGEST_NAME = 40  # characters of a column's name in a sentence
MAX_KEYS = 10  # on each side of a finding
MAX_GROUP = 500  # keys of a block that a finding remembers

ANSWERS = ("frobenius", "top", "effective_rank")  # the fields of a listed window that are answers, if it has them

Key = int | str | None
"""None stands for a name that is not known."""


class ColumnNames(NamedTuple):
    """What the input calls its columns. Sentences use these words."""

    row: str = "row"
    col: str = "col"
    delta: str | None = None

    @classmethod
    def of(cls, row: object, col: object, delta: object) -> "ColumnNames":
        """Keep each name that says something and fits in a sentence."""

        def usable(name: object) -> str | None:
            fits = isinstance(name, str) and name.isprintable() and 0 < len(name.strip()) <= LONGEST_NAME
            is_generic = str(name).lower().removesuffix("s") in ("row", "col", "delta")
            return str(name).strip() if fits and not is_generic else None

        return cls(usable(row) or "row", usable(col) or "col", usable(delta))


NO_NAMES = ColumnNames()


Measure = Literal["updates", "total", "partners"]


class Departure(NamedTuple):
    """The series that a finding is about, with its value in one window and the value that was expected."""

    measure: Measure
    seen: float
    expected: float
    axis: int = 0
    indices: tuple[int, ...] = ()
    """The keys whose series it is. With none, it is the whole stream's."""


class Finding(NamedTuple):
    type: FindingType
    score: float
    rows: list[Key]
    cols: list[Key]
    summary: str
    key: Key
    """The key that changed, if one did."""
    once_settled: bool
    """A window that is still filling would show the same, so it counts only when the window is settled."""
    side: SideName | None = None
    """The side of `key`."""
    departure: Departure | None = None
    """A `drift` has none."""
    unlisted: tuple[Key, ...] = ()
    """The keys of a block that do not fit in the list of its side."""
    more: tuple[int | None, ...] = (0, 0)
    """The count of the rows, and of the cols, that are not in their lists. It is None where they were sampled."""

    @classmethod
    def from_json(cls, fields: list[Any]) -> "Finding":
        finding = cls(*fields)
        departure = finding.departure and Departure(*finding.departure[:-1], tuple(finding.departure[-1]))
        return finding._replace(departure=departure, unlisted=tuple(finding.unlisted), more=tuple(finding.more))

    @property
    def culprits(self) -> list[Key]:
        """Return the keys that changed, which are all on the side of `key`."""
        return [*(self.cols if self.side == "col" else self.rows), *self.unlisted]

    @property
    def partners(self) -> list[Key]:
        return self.rows if self.side == "col" else self.cols

    def to_dict(self, ends: dict[str, str]) -> dict[str, Any]:
        keys = {"rows": self.rows, "cols": self.cols}
        return {"type": self.type, "score": self.score, **ends, **keys, "summary": self.summary}


class Verdict(NamedTuple):
    """A window's findings and its score. It does not depend on the clock: the reader says if the window is settled."""

    score: float | None = None
    unsettled_score: float | None = None
    findings: tuple[Finding, ...] = ()
    """The highest score comes first."""
    is_changed: bool = False
    """Whole rows were scored against a lasting change that has become the normal, and have not gone back."""

    def with_findings(self, findings: list[Finding]) -> "Verdict":
        """Return the verdict with these findings, and with scores that are at least theirs."""
        if not findings:
            return self
        at_once = [finding.score for finding in findings if not finding.once_settled]
        ranked = tuple(sorted(findings, key=lambda finding: -finding.score))
        return Verdict(ranked[0].score, max(at_once) if at_once else self.unsettled_score, ranked, self.is_changed)

    def shown(self, settled: bool) -> list[Finding]:
        return [finding for finding in self.findings if settled or not finding.once_settled]

    def to_dict(self, settled: bool, ends: dict[str, str]) -> dict[str, Any]:
        findings = [finding.to_dict(ends) for finding in self.shown(settled)]
        score = self.score if settled else self.unsettled_score
        return {"score": score, "unusual": bool(findings), "findings": findings}
