"""Identifies the history of a data directory, so that a copy is only ever replaced by a later state of itself.

Each incarnation of the service, from a start to a stop, has a random id and counts the snapshots that it has taken. A
directory that descends from the same history as a copy has the copy's last incarnation, with at least as many
snapshots. One that was restored from an older backup has fewer, however much has been written to it since.
"""

import json
from typing import NamedTuple, Self

from schatten_sketches.errors import Conflict

MAX_INCARNATIONS = 1000


class Lineage(NamedTuple):
    service: str
    """A random name that the directory got when it was made. Its copies have it too."""
    incarnations: dict[str, int]
    """The count of snapshots in each incarnation that had any, the oldest first."""
    copied: float = 0
    """The time of the last snapshot that was copied completely, or 0."""

    @classmethod
    def of(cls, generation: str) -> Self:
        service, _, rest = generation.partition(" ")
        return cls(service, *json.loads(rest or "[{}]"))

    @property
    def generation(self) -> str:
        """Return the lineage as text, for the database's `generation` column."""
        return f"{self.service} {json.dumps(self[1:])}"

    def with_snapshot(self, incarnation: str) -> Self:
        incarnations = self.incarnations | {incarnation: self.incarnations.get(incarnation, 0) + 1}
        return self._replace(incarnations=dict(list(incarnations.items())[-MAX_INCARNATIONS:]))

    def require_descends_from(self, copy: "Lineage", place: object) -> None:
        if self.service != copy.service:
            raise Conflict(
                f"{place} is the backup of another service, or of this one before it was started on an empty disk: "
                "to get that data back, run `schatten serve` on it; otherwise choose another directory"
            )
        if any(
            self.incarnations.get(incarnation, 0) < count for incarnation, count in list(copy.incarnations.items())[-1:]
        ):
            raise older_history(place)


def older_history(place: object) -> Conflict:
    return Conflict(
        f"{place} is newer than what the service was restored from, and holds what the service lacks: "
        "serve it instead, or choose another directory"
    )
