"""The catalog in PostgreSQL. All of a term's writes go through its `transaction`, which is fenced by the lease."""

import queue
import threading
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from schatten_service.store.catalog import Catalog, Rows, Transaction
from schatten_service.store.postgres.connection import Connection
from schatten_service.store.postgres.lease import Lease
from schatten_service.store.postgres.schema import IDS_AT_ONCE
from schatten_service.store.rows import TABLES, Table
from schatten_sketches.errors import SchattenError, Unavailable

CONNECTIONS = 6  # more than the long writes that can run at once, so that a commit of the log waits for none
ROWS_AT_ONCE, BYTES_AT_ONCE = 1000, 1 << 21  # in one statement


class Statements:
    """A `Transaction`."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def execute(self, statement: str, parameters: Sequence[object] = ()) -> list[Any]:
        return self._connection.execute(statement, parameters)

    def integers(self, query: str, parameters: Sequence[object] = ()) -> set[int]:
        return {value for (value,) in self.execute(query, parameters)}

    def put(self, table: str, rows: Rows) -> None:
        key, others = (names.split(", ") for names in TABLES[table])
        replacing = f"ON CONFLICT ({', '.join(key)}) DO UPDATE SET {', '.join(f'{c} = excluded.{c}' for c in others)}"
        self.insert(table, TABLES[table], {tuple(row[: len(key)]): row for row in rows}.values(), replacing)

    def insert(self, name: str, table: Table, rows: Rows, on_conflict: str = "") -> None:
        for some in _in_groups(rows):
            places = ",".join([f"({','.join('?' * len(some[0]))})"] * len(some))
            fields = [field for row in some for field in row]
            self.execute(f"INSERT INTO {name} ({table.columns}) VALUES {places} {on_conflict}", fields)

    def delete(self, table: str, column: str, values: Collection[object]) -> None:
        if values:
            self.execute(f"DELETE FROM {table} WHERE {column} = ANY(?)", [list(values)])


def _in_groups(rows: Rows) -> Iterator[list[Sequence[object]]]:
    group, size = [], 0
    for row in rows:
        group.append(row)
        size += sum(len(field) for field in row if isinstance(field, bytes | str))
        if len(group) == ROWS_AT_ONCE or size >= BYTES_AT_ONCE:
            yield group
            group, size = [], 0
    if group:
        yield group


class Database(Catalog):
    """It never connects again, since a new connection might reach a replica that lacks what this term has written."""

    def __init__(self, lease: Lease) -> None:
        self.name, self._lease = lease.address.name, lease
        self._idle = queue.LifoQueue[Connection]()
        for _ in range(CONNECTIONS):
            self._idle.put(lease.connect())
        self._blob_ids: Iterator[int] = iter(())
        self._numbering = threading.Lock()

    @contextmanager
    def _connection(self) -> Iterator[Connection]:
        connection = self._idle.get()
        try:
            if cause := self._lease.lapse():
                raise Unavailable(cause)
            yield connection
        except SchattenError as error:
            if connection.is_lost:
                self._lease.end(str(error))
            raise
        finally:
            self._idle.put(connection)

    @contextmanager
    def transaction(self) -> Iterator[Statements]:
        with self._connection() as connection:
            try:
                connection.run("BEGIN")
                yield Statements(connection)
            except BaseException:
                with suppress(SchattenError):
                    connection.run("ROLLBACK")
                raise
            try:
                connection.run(self._lease.fenced_commit)
            except SchattenError as error:  # it may have taken effect, and only a new term can tell
                self._lease.end(str(error))
                raise Unavailable(str(error)) from None

    def select(self, query: str, parameters: Sequence[object] = ()) -> list[Any]:
        with self._connection() as connection:
            return connection.execute(query, parameters)

    def vacuum(self, *tables: str) -> None:
        """Let the room of deleted rows be used again. Autovacuum comes once a minute, and is throttled."""
        with self._connection() as connection:
            connection.run(f"VACUUM (TRUNCATE false) {', '.join(tables)}")

    def next_id(self) -> int:
        return self.select("SELECT nextval('matrix_ids')")[0][0]

    def skip_ids(self, below: int) -> None:
        with self.transaction() as db:
            db.execute("SELECT setval('matrix_ids', greatest(nextval('matrix_ids'), ?), false)", [below])

    def new_blob_id(self) -> int:
        with self._numbering:
            while (blob := next(self._blob_ids, None)) is None:
                ((first,),) = self.select("SELECT nextval('blob_ids')")
                self._blob_ids = iter(range(first, first + IDS_AT_ONCE))
            return blob

    def _count_matrices(self, db: Transaction, change: int) -> None:
        db.execute("UPDATE format SET matrices = matrices + ?", [change])

    def _matrix_rows(self) -> tuple[list[Any], object]:
        rows = self.select(f"SELECT {TABLES['matrices'].columns} FROM matrices ORDER BY id")
        return rows, self.select("SELECT max(matrices) FROM format")[0][0]
