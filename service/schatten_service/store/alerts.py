"""The tables of incidents, of the notices that are still to be sent, and of the troubles that have been told.

A row is an id and a JSON body. An incident's other columns repeat fields of its body, so that it can be found by them.
"""

import logging
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import Any, Literal, NamedTuple

from schatten_service.store.catalog import Catalog
from schatten_service.store.rows import checksum_of
from schatten_service.store.space import Space

logger = logging.getLogger(__name__)

MAX_INCIDENTS = 10_000  # of one matrix. Past it, the oldest resolved ones are deleted
FEW_ROWS = 20  # may take room from the reserve, so that an outage is still told when a full disk is its cause

_NONE: Mapping[str, str | None] = MappingProxyType({})
_PRUNE = """
DELETE FROM incidents WHERE state = 'resolved' AND id IN (
    SELECT id FROM incidents WHERE matrix = ? ORDER BY began DESC, id LIMIT 1000000000 OFFSET ?
)"""


class IncidentRow(NamedTuple):
    id: str
    body: str
    matrix: int
    began: int
    ended: int | None
    opened: int | None
    state: str
    verdict: str | None


class Changes(NamedTuple):
    """What one transaction writes. A notice or a trouble whose body is None is deleted."""

    incidents: Sequence[IncidentRow] = ()
    notices: Mapping[str, str | None] = _NONE
    troubles: Mapping[str, str | None] = _NONE
    deleted_matrices: Collection[int] = ()
    """Their incidents are deleted."""


class Tally(NamedTuple):
    all: int
    real: int
    noise: int


class AlertTables:
    """Its methods block, and are thread-safe."""

    def __init__(self, catalog: Catalog, space: Space) -> None:
        self._catalog, self._space = catalog, space

    def commit(self, changes: Changes) -> None:
        if len(changes.incidents) > FEW_ROWS:
            self._space.require_whole()
        self._space.run_freeing(partial(self._write, changes))

    def _write(self, changes: Changes) -> None:
        with self._catalog.transaction() as db:
            rows = [(row.id, row.body, checksum_of(row.id, row.body), *row[2:]) for row in changes.incidents]
            db.put("incidents", rows)
            for matrix in {row.matrix for row in changes.incidents}:
                db.execute(_PRUNE, [matrix, MAX_INCIDENTS])
            db.delete("incidents", "matrix", changes.deleted_matrices)
            for table, bodies in (("notices", changes.notices), ("troubles", changes.troubles)):
                kept = [(name, body, checksum_of(name, body)) for name, body in bodies.items() if body is not None]
                gone = [name for name, body in bodies.items() if body is None]
                db.put(table, kept)
                db.delete(table, "id", gone)

    def all_of(self, table: Literal["notices", "troubles"]) -> dict[str, str]:
        return self._bodies(table, "ORDER BY id")

    def incident(self, name: str) -> str | None:
        return self._bodies("incidents", "WHERE id = ?", [name]).get(name)

    def incidents(self, matrix: int | None, state: str | None, start: float, end: float, limit: int) -> list[str]:
        """Return the newest incidents that overlap a range of time."""
        equal = {name: value for name, value in (("matrix", matrix), ("state", state)) if value is not None}
        conditions = " AND ".join(["(ended IS NULL OR ended > ?) AND began < ?", *(f"{name} = ?" for name in equal)])
        clauses = f"WHERE {conditions} ORDER BY began DESC, id LIMIT ?"
        return list(self._bodies("incidents", clauses, [start, end, *equal.values(), limit]).values())

    def recent_incidents(self, matrix: int, ended_after: float, opened_after: float) -> list[str]:
        """Return a matrix's incidents that have not ended, or that ended or opened after these times."""
        clauses = "WHERE matrix = ? AND (ended IS NULL OR ended > ? OR opened > ?) ORDER BY began, id"
        return list(self._bodies("incidents", clauses, [matrix, ended_after, opened_after]).values())

    def last_ends(self) -> dict[int, int | None]:
        """Return, for each matrix that has incidents, the latest time at which one ended."""
        return dict(self._catalog.select("SELECT matrix, max(ended) FROM incidents GROUP BY matrix"))

    def tally(self, matrix: int) -> Tally:
        query = "SELECT verdict, count(*) FROM incidents WHERE matrix = ? GROUP BY verdict"
        counts = dict(self._catalog.select(query, [matrix]))
        return Tally(sum(counts.values()), counts.get("real", 0), counts.get("noise", 0))

    def _bodies(self, table: str, clauses: str, parameters: Sequence[Any] = ()) -> dict[str, str]:
        """Return the bodies by id. A damaged row is left out, since it must not stop all other alerts."""
        rows = self._catalog.select(f"SELECT id, body, checksum FROM {table} {clauses}", parameters)
        bodies = {name: body for name, body, checksum in rows if checksum_of(name, body) == checksum}
        if len(bodies) < len(rows):
            logger.error("%d rows of %s in %s fail their checksum", len(rows) - len(bodies), table, self._catalog.name)
        return bodies
