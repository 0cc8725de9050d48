"""A window as it is listed, by the service and by `scan`."""

from typing import Any

from schatten_sketches.findings.finding import Verdict
from schatten_sketches.timeline.figures import Figures
from schatten_sketches.timeline.times import written


def ends_of(number: int, seconds: int) -> dict[str, str]:
    return {"start": written(number * seconds), "end": written((number + 1) * seconds)}


def listed(
    number: int, seconds: int, figures: Figures, verdict: Verdict | None, *, settled: bool, now: float
) -> dict[str, Any]:
    """Return the window's fields. One that has not been judged yet has no verdict, and is marked as pending."""
    ends = ends_of(number, seconds)
    judgement = verdict.to_dict(settled, ends) if verdict else Verdict().to_dict(settled, ends) | {"pending": True}
    shown = {
        name: figure for name, figure in figures._asdict().items() if figure is not None or name != "effective_rank"
    }
    return ends | shown | judgement | {"complete": (number + 1) * seconds <= now}
