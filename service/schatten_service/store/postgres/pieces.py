"""Large values, cut into rows that each fill one of PostgreSQL's blocks.

TOAST would cut them four times as finely, which takes twice the time to write and delete, and ends at 1 GB.
"""

from collections.abc import Collection
from contextlib import suppress

from schatten_service.store.postgres.database import Database, Statements
from schatten_sketches.arrays import Bytes
from schatten_sketches.errors import SchattenError

PIECE = 8100  # bytes. It is part of the format
AT_ONCE = 512  # pieces in one statement


class Pieces:
    """`Blobs` in one table."""

    def __init__(self, database: Database, table: str) -> None:
        self._database, self._table = database, table

    def new_id(self) -> int:
        return self._database.new_blob_id()

    def place(self, blob: int) -> str:
        return f"{self._table} in {self._database.name}"

    def write(self, blob: int, data: Bytes) -> None:
        with self._database.transaction() as db:
            self.insert(db, blob, data)

    def insert(self, db: Statements, blob: int, data: Bytes) -> None:
        for start in range(0, len(data), AT_ONCE * PIECE):
            part = memoryview(data)[start : start + AT_ONCE * PIECE]
            db.execute(
                f"INSERT INTO {self._table} SELECT ?, ? + i, substring(?::bytea FROM i * {PIECE} + 1 FOR {PIECE}) "
                "FROM generate_series(0, ?::integer) AS i",
                [blob, start // PIECE, part, (len(part) - 1) // PIECE],
            )

    def read(self, blob: int) -> bytes:
        parts = [self._joined(blob, 0, AT_ONCE)]
        while len(parts[-1]) == AT_ONCE * PIECE:
            parts.append(self._joined(blob, len(parts) * AT_ONCE, AT_ONCE))
        return b"".join(parts)

    def excerpt(self, blob: int, start: int, size: int) -> bytes:
        first, offset = divmod(start, PIECE)
        return self._joined(blob, first, (offset + size - 1) // PIECE + 1)[offset : offset + size]

    def _joined(self, blob: int, first: int, count: int) -> bytes:
        query = f"SELECT data FROM {self._table} WHERE blob = ? AND place >= ? AND place < ? ORDER BY place"
        return b"".join([data for (data,) in self._database.select(query, [blob, first, first + count])])

    def delete(self, db: Statements, blobs: Collection[int]) -> None:
        db.delete(self._table, "blob", blobs)

    def remove(self, blobs: Collection[int]) -> None:
        if blobs:
            with suppress(SchattenError), self._database.transaction() as db:
                self.delete(db, blobs)

    def keep_only(self, blobs: Collection[int]) -> None:
        found = self._database.select(f"SELECT blob FROM {self._table} WHERE place = 0")
        self.remove({blob for (blob,) in found}.difference(blobs))
