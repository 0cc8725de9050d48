"""Arrow record batches, from a file or a table in memory, in pieces of bounded size."""

from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa

from sketches.batch import Updates
from sketches.errors import InvalidInput
from sketches.readers.checks import BATCH, Options, checked, numbered, require_flat
from sketches.readers.encodings import Folded
from sketches.readers.roles import ROLES, Roles, has_role, refuse_times, roles_of
from sketches.readers.source import require_within

PIECE = 1 << 25  # bytes of one column that are unfolded at a time


def table_roles(schema: Any, options: Options) -> Roles:
    """Times are known by their type as well as their name."""
    names = [
        "time" if pa.types.is_temporal(field.type) and not has_role(field.name) else field.name for field in schema
    ]
    roles = roles_of(names, len(names), options)
    for role, position in zip(ROLES, roles.positions, strict=True):
        if position is not None:
            require_flat(schema.field(position).type, role)
    return roles


class Records:
    """Turns the batches of one input into updates, and counts their plain size against the limit as it goes."""

    def __init__(self, options: Options, first: int = 0) -> None:
        self._options, self._first = options, first
        self._seen = self._size = 0

    def read(self, batches: Iterable[Any], roles: Roles) -> Iterator[Updates]:
        for batch in batches:
            used = [batch.column(position) for position in roles.positions if position is not None]
            for start in range(0, len(batch), BATCH):
                for piece in self._unfolded([column[start : start + BATCH] for column in used]):
                    yield self._checked(piece, roles)

    def _unfolded(self, columns: list[Any]) -> Iterator[list[Any]]:
        try:
            folded = list(map(Folded, columns))
            sizes = [column.plain_bytes for column in folded]
            require_within(self._size + sum(sizes), self._options.limit)
            if max(sizes) > PIECE and (half := len(columns[0]) // 2):
                yield from self._unfolded([column[:half] for column in columns])
                yield from self._unfolded([column[half:] for column in columns])
                return
            plain = [column.unfolded() for column in folded]
        except pa.ArrowException as error:
            raise InvalidInput(f"the Arrow data after record {self._first + self._seen} is damaged: {error}") from None
        self._size += sum(sizes)
        yield plain

    def _checked(self, used: list[Any], roles: Roles) -> Updates:
        columns = [None if position is None else used.pop(0) for position in roles.positions]
        place = numbered("record", self._first + self._seen)
        updates = checked(*roles.completed(columns), self._options, place)
        if not self._seen:
            refuse_times(roles, updates.deltas[:500].tolist())
        self._seen += len(updates)
        return updates
