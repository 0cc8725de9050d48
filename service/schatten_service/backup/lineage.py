"""Which history a data directory holds, so that a copy is only ever replaced by its own future.

Each *life* of the service, from a start to a stop, has a random name, and counts the snapshots that it has given out.
A directory that comes from the same past as a copy has the copy's last life, with at least as many snapshots. One that
was restored from an older backup has fewer, however much it has been written to since.
"""

import json
from typing import NamedTuple, Self

from schatten_sketches.errors import Conflict

MOST_LIVES = 1000


class Lineage(NamedTuple):
    service: str
    """A random name that the directory got when it was made. Its copies have it too."""
    lives: dict[str, int]
    """The count of snapshots in each life that had any, the oldest first."""
    copied: float = 0
    """The instant of the last snapshot that a copier has finished with, or 0."""

    @classmethod
    def of(cls, generation: str) -> Self:
        service, _, rest = generation.partition(" ")
        return cls(service, *json.loads(rest or "[{}]"))

    @property
    def generation(self) -> str:
        """Return it as the database holds it."""
        return f"{self.service} {json.dumps(self[1:])}"

    def with_snapshot(self, life: str) -> Self:
        lives = self.lives | {life: self.lives.get(life, 0) + 1}
        return self._replace(lives=dict(list(lives.items())[-MOST_LIVES:]))

    def require_future_of(self, copy: "Lineage", place: object) -> None:
        if self.service != copy.service:
            raise Conflict(
                f"{place} is the backup of another service, or of this one before it was started on an empty disk: "
                "to get that data back, run `schatten serve` on it; otherwise choose another directory"
            )
        if any(self.lives.get(life, 0) < count for life, count in list(copy.lives.items())[-1:]):
            raise older_history(place)


def older_history(place: object) -> Conflict:
    return Conflict(
        f"{place} is newer than what the service was restored from, and holds what the service lacks: "
        "serve it instead, or choose another directory"
    )
