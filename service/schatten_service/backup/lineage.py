"""Identifies the history of a data directory, so that a copy is only ever replaced by a later state of itself.

Each incarnation of the service, from a start to a stop, has a random id and counts the snapshots that it has taken. A
directory that descends from the same history as a copy has the copy's last incarnation, with at least as many
snapshots. One that was restored from an older backup has fewer, however much has been written to it since.
"""

import json
from pathlib import Path
from typing import NamedTuple, Self

from schatten_sketches.errors import Conflict

MAX_INCARNATIONS = 1000


class Lineage(NamedTuple):
    directory_id: str
    """The random id that the data directory got when it was created. Its copies share it."""
    incarnations: dict[str, int]
    """The count of snapshots in each incarnation that had any, the oldest first."""
    copied: float = 0
    """The time of the last snapshot that was copied completely, or 0."""

    @classmethod
    def of(cls, generation: str) -> Self:
        """Parse the `generation` column of the database's `log` table.

        It holds the directory's id and, once a snapshot has been taken, a space and the other fields as a JSON list.
        """
        directory_id, _, rest = generation.partition(" ")
        return cls(directory_id, *json.loads(rest or "[{}]"))

    @property
    def generation(self) -> str:
        """Return the lineage as text, for the database's `generation` column."""
        return f"{self.directory_id} {json.dumps(self[1:])}"

    def with_snapshot(self, incarnation: str) -> Self:
        incarnations = self.incarnations | {incarnation: self.incarnations.get(incarnation, 0) + 1}
        return self._replace(incarnations=dict(list(incarnations.items())[-MAX_INCARNATIONS:]))

    def require_descends_from(self, copy: "Lineage", folder: Path) -> None:
        """Raise `Conflict` unless this history continues that of the copy in `folder`."""
        if self.directory_id != copy.directory_id:
            raise Conflict(
                f"{folder} is the backup of another service, or of this one before it was started on an empty disk: "
                "to get that data back, run `schatten serve` on it; otherwise choose another directory"
            )
        if copy.incarnations:
            # Only the copy's last incarnation is compared: a history that includes it includes all that came before.
            incarnation, count = list(copy.incarnations.items())[-1]
            if self.incarnations.get(incarnation, 0) < count:
                raise older_history(folder)


def older_history(folder: Path) -> Conflict:
    return Conflict(
        f"{folder} is newer than what the service was restored from, and holds what the service lacks: "
        "serve it instead, or choose another directory"
    )
