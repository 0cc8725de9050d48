"""A summary of each matrix, from what is in memory. It drains nothing, so it can be polled every second."""

import time
from typing import Any

from schatten_service.incidents.tracker import Tracker
from schatten_service.matrices.catalogue import Catalogue
from schatten_service.matrices.matrix import Matrix
from schatten_service.sources.registry import Sources
from schatten_sketches.errors import InvalidInput
from schatten_sketches.estimators.gram import whole_width
from schatten_sketches.spec import Spec


def overview_of(catalogue: Catalogue, incidents: Tracker, sources: Sources, origin: str) -> dict[str, Any]:
    """Return the dashboard's overview of all matrices.

    `origin` identifies the data directory. It is part of each `id`, so that different matrices with one name differ.
    """
    lines = [
        {
            "name": name,
            "id": f"{origin[:8]}-{matrix.id}",
            "version": matrix.version,
            "updates": matrix.updates,
            "updated": matrix.metadata.updated,
            "window": matrix.windowing and matrix.windowing.seconds,
            "newest": _newest(matrix),
            "spec": hash(matrix.spec) % 2**48,  # equal for matrices that can be subtracted
            "open": sum(one.state == "open" for one in incidents.shown(matrix)),
            "unjudged": matrix.unjudged,
            "outdated": matrix.verdicts.is_outdated,
            "width": _comparable_width(matrix.spec),
            "error": matrix.error,
        }
        for name, matrix in sorted(catalogue.matrices.items(), key=lambda item: (item[0].lower(), item[0]))
    ]
    stopped = [
        {"matrix": m.name, "source": source["name"], "error": source["error"]} for m, source in sources.stopped()
    ]
    return {"now": time.time(), "matrices": lines, "stopped": stopped}


def _newest(matrix: Matrix) -> int | None:
    timeline = matrix.timeline
    return timeline.numbers[-1] * timeline.windowing.seconds if timeline and timeline.numbers else None


def _comparable_width(spec: Spec) -> int | None:
    """Return a number that is equal for matrices of which one can be the other's reference."""
    try:
        return whole_width(spec, "a reference")
    except InvalidInput:
        return None
