"""The log, as one row for each record. A segment is only a number in this process.

Records leave by DELETE. TRUNCATE would be cheaper, but a dump that began just before it would lack them.
"""

import threading
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import xxhash

from schatten_service.store.errors import damaged
from schatten_service.store.log import Batch, Location, Record
from schatten_service.store.postgres.database import Database
from schatten_service.store.postgres.pieces import Pieces
from schatten_service.store.rows import Table, checksum_of
from schatten_sketches.arrays import Bytes
from schatten_sketches.errors import Damaged, Unavailable

IN_ROW = 1 << 14  # bytes of a payload that lies in its row
OVERHEAD = 100  # bytes of a row, besides its key, metadata and payload
AT_ONCE = 128  # rows that are read in one query
_TABLE = Table("matrix, version", "updates, time, digest, key, metadata, checksum, blob, payload")


class _Row(NamedTuple):
    """A `Location`."""

    log: "TableLog"
    batch: Batch
    segment: int
    size: int
    length: int
    """The bytes of its payload."""
    blob: int | None
    seed: int
    checksum: bytes
    """The hash of its payload, whose seed is the checksum of its other fields."""

    def load(self) -> Bytes:
        payload = self.log.small_payload(self.batch) if self.blob is None else self.log.pieces.read(self.blob)
        if xxhash.xxh3_64_digest(payload, self.seed) != self.checksum:
            raise self.damage()
        return payload

    def excerpt(self, from_end: int, size: int, checksum: int) -> bytes:
        start = self.length - from_end
        if self.blob is None:
            data = self.log.small_payload(self.batch)[start : start + size]
        else:
            data = self.log.pieces.excerpt(self.blob, start, size)
        if xxhash.xxh3_64_intdigest(data) != checksum:
            raise self.damage()
        return data

    def damage(self) -> Damaged:
        return damaged(self.log.name, f"batch {self.batch[1]} of matrix {self.batch[0]} fails its checksum")


class TableLog:
    def __init__(self, database: Database) -> None:
        self.name, self._database = f"the log in {database.name}", database
        self.pieces = Pieces(database, "log_pieces")
        self.size = self.dropped_bytes = self._segment = 0
        self._index: dict[Batch, _Row] = {}
        self._counting = threading.Lock()
        self._staged: dict[int, bool] = {}
        self._read_ahead: dict[Batch, bytes] = {}

    def __len__(self) -> int:
        return len(self._index)

    def _located(self, record: Record, blob: int | None) -> _Row:
        seed = checksum_of(*record[:3], float(record.time), *map(bytes.hex, (*record[4:6], record.metadata)))
        size = OVERHEAD + len(record.key) + len(record.metadata) + len(record.payload)
        checksum = xxhash.xxh3_64_digest(record.payload, seed)
        return _Row(self, record[:2], self._segment, size, len(record.payload), blob, seed, checksum)

    def _register(self, rows: Sequence[_Row]) -> None:
        with self._counting:
            self._index |= {row.batch: row for row in rows}
            self.size += sum(row.size for row in rows)

    def recover(self) -> Iterator[tuple[Record, Location]]:
        query = f"SELECT {_TABLE.columns} FROM log WHERE (matrix, version) > (?, ?) ORDER BY matrix, version LIMIT ?"
        last = 0, 0
        while found := self._database.select(query, [*last, AT_ONCE]):
            for *head, metadata, checksum, blob, payload in found:
                record = Record._make([*head, (payload or b"") if blob is None else self.pieces.read(blob), metadata])
                row = self._located(record, blob)
                if row.checksum != checksum:
                    raise row.damage()
                self._register([row])
                yield record, row
                last = row.batch
        self.pieces.keep_only([row.blob for row in self._index.values() if row.blob])

    def small_payload(self, batch: Batch) -> bytes:
        """Return a payload that lies in its row. The next ones of its matrix are mostly wanted next."""
        payload = self._read_ahead.pop(batch, None)
        if payload is None:
            query = "SELECT matrix, version, payload FROM log WHERE matrix = ? AND version >= ? AND version < ?"
            found = {row[:2]: row[2] for row in self._database.select(query, [*batch, batch[1] + AT_ONCE])}
            payload = found.pop(batch, None)
            self._read_ahead = dict(list(self._read_ahead.copy().items())[-2 * AT_ONCE :]) | found
        return payload or b""

    def index(self, before: float) -> dict[Batch, Location]:
        return {batch: row for batch, row in self._index.copy().items() if row.segment < before}

    def append(self, records: Sequence[Record]) -> Sequence[Location]:
        blobs = [self.pieces.new_id() if len(record.payload) > IN_ROW else None for record in records]
        return self._append(records, blobs, is_staged=False)

    def _append(self, records: Sequence[Record], blobs: Sequence[int | None], is_staged: bool) -> list[_Row]:
        rows, fields = list(map(self._located, records, blobs)), []
        with self._database.transaction() as db:
            for record, row in zip(records, rows, strict=True):
                payload = None if row.blob else bytes(record.payload)
                fields.append((*record[:6], record.metadata, row.checksum, row.blob, payload))
                if row.blob and not is_staged:
                    self.pieces.insert(db, row.blob, record.payload)
            db.insert("log", _TABLE, fields)
        self._register(rows)
        return rows

    def stage(self, payload: Bytes, key: bytes, metadata: bytes) -> int:
        blob = self.pieces.new_id()
        self.pieces.write(blob, payload)
        self._staged[blob] = True
        return blob

    def append_staged(self, staged: int, records: Sequence[Record]) -> Sequence[Location]:
        if not self._staged.pop(staged, False):
            raise Unavailable("the batch was given up before its turn, and nothing was changed")
        try:
            return self._append(records, [staged], is_staged=True)
        except Unavailable:
            self.pieces.remove([staged])  # if the commit may have taken effect, the term is over, and this does nothing
            raise

    def unstage(self, staged: int) -> None:
        if self._staged.pop(staged, False):
            self.pieces.remove([staged])

    def try_room(self, size: int) -> None:
        self.unstage(self.stage(bytes(size), b"", b""))

    def seal(self) -> int:
        self._segment += 1
        return self._segment

    def cut(self, live: int, kept: Collection[Batch]) -> None:
        dropped = [row for batch, row in self._index.copy().items() if row.segment < live and batch not in kept]
        newest = dict(row.batch for row in dropped)
        with self._database.transaction() as db:
            db.execute(
                "DELETE FROM log USING unnest(?::bigint[], ?::bigint[]) AS newest (matrix, version) "
                "WHERE log.matrix = newest.matrix AND log.version <= newest.version",
                [list(newest), list(newest.values())],
            )
            self.pieces.delete(db, [row.blob for row in dropped if row.blob])
        with self._counting:
            size = sum(self._index.pop(row.batch).size for row in dropped)
            self.size, self.dropped_bytes = self.size - size, self.dropped_bytes + size
