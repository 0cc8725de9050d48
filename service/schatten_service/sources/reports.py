"""What the readers that post their own batches, such as followers, say of themselves."""

import time
from collections.abc import Mapping
from typing import Any
from weakref import WeakKeyDictionary

from schatten_service.matrices.matrix import Matrix
from schatten_service.store.metadata import REPORT, Change

SILENT_AFTER = 20.0  # seconds. A follower reports every five
SILENT = "its follower has gone silent: start it again, or delete the source"

Report = Mapping[str, Any]


class Reports:
    """A follower's reports are kept in memory. One is stored when it begins, ends, or has another error."""

    def __init__(self) -> None:
        self._started = time.monotonic()
        self._latest = WeakKeyDictionary[Matrix, dict[str, tuple[Report, float]]]()

    def changes(self, matrix: Matrix, name: str, report: Report) -> list[Change]:
        stored = matrix.metadata.values.get(REPORT + name)
        lasting = ("is_following", "error") if report["is_following"] else report
        is_stored = stored and all(stored[field] == report[field] for field in lasting)
        return [] if is_stored else [Change(REPORT + name, stored, report)]

    def record(self, matrix: Matrix, name: str, report: Report) -> None:
        self._latest.setdefault(matrix, {})[name] = report, time.monotonic()

    def forget(self, matrix: Matrix, name: str) -> None:
        self._latest.get(matrix, {}).pop(name, None)

    def described(self, matrix: Matrix, name: str) -> dict[str, Any]:
        stored = matrix.metadata.values.get(REPORT + name)
        if stored is None:
            return {}
        report, heard_at = self._latest.get(matrix, {}).get(name, (stored | {"lag": None}, self._started))
        described = {field: report[field] for field in ("lag", "skipped", "error", "note")}
        if report["is_following"] and time.monotonic() > heard_at + SILENT_AFTER:
            described |= {"lag": None, "error": ". ".join(filter(None, (SILENT, report["error"])))}
        return described
