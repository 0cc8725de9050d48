"""What is said of a window. It needs no numpy, so that a client can import it quickly."""

from typing import Any, Literal, NamedTuple

UNUSUAL = 4.0  # a score above this is a finding
MIN_HISTORY = 24  # windows that have no score, since too little is known of the stream
MAX_KEYS = 10  # on each side of a finding

ANSWERS = ("frobenius", "top", "effective_rank")  # the fields of a listed window that are answers, if it has them

FindingType = Literal["reach", "volume", "drop", "drift", "norm"]
Key = int | str | None
"""None stands for a name that is not known."""


class Finding(NamedTuple):
    type: FindingType
    score: float
    rows: list[Key]
    cols: list[Key]
    summary: str
    key: Key
    """The most telling of its rows and cols, if it has any."""
    once_settled: bool
    """A window that is still filling would show the same, so it counts only when the window is settled."""

    def to_dict(self, ends: dict[str, str]) -> dict[str, Any]:
        keys = {"rows": self.rows, "cols": self.cols}
        return {"type": self.type, "score": self.score, **ends, **keys, "summary": self.summary}


class Verdict(NamedTuple):
    """A window's findings and its score. It does not depend on the clock: the reader says if the window is settled."""

    score: float | None = None
    unsettled_score: float | None = None
    findings: tuple[Finding, ...] = ()
    """The highest score comes first."""

    def shown(self, settled: bool) -> list[Finding]:
        return [finding for finding in self.findings if settled or not finding.once_settled]

    def to_dict(self, settled: bool, ends: dict[str, str]) -> dict[str, Any]:
        findings = [finding.to_dict(ends) for finding in self.shown(settled)]
        score = self.score if settled else self.unsettled_score
        return {"score": score, "unusual": bool(findings), "findings": findings}
