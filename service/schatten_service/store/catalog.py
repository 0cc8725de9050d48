"""The catalog: matrices, their windows and pages, and older idempotency keys, in SQL that suits both databases."""

import json
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol, get_args

from schatten_service.store.errors import damaged
from schatten_service.store.rows import (
    TABLES,
    UNNAMED,
    Derived,
    Entry,
    PageRow,
    Receipt,
    Receipts,
    SumRow,
    TimelineRow,
    checksum_of,
    is_sound,
)
from schatten_sketches.spec import Spec

Rows = Iterable[Sequence[object]]


class Transaction(Protocol):
    def execute(self, statement: str, parameters: Sequence[object] = ()) -> list[Any]:
        """Run a statement that has a `?` for each parameter, and return its rows."""

    def integers(self, query: str, parameters: Sequence[object] = ()) -> set[int]:
        """Return the values of a query's one column, which may be many."""

    def put(self, table: str, rows: Rows) -> None:
        """Insert rows with the columns in `TABLES`. Each replaces any row with the same key."""

    def delete(self, table: str, column: str, values: Collection[object]) -> None: ...


class Catalog(ABC):
    """Its methods block, and are thread-safe."""

    name: str
    """What messages call it."""

    @abstractmethod
    def transaction(self) -> AbstractContextManager[Transaction]:
        """Commit durably at the end of the context, or else change nothing."""

    @abstractmethod
    def select(self, query: str, parameters: Sequence[object] = ()) -> list[Any]: ...

    @abstractmethod
    def next_id(self) -> int:
        """Return an id that no matrix has ever had, so that a deleted one's records stay dead."""

    @abstractmethod
    def skip_ids(self, below: int) -> None:
        """Have `next_id` return none of the ids below this one."""

    @abstractmethod
    def _count_matrices(self, db: Transaction, change: int) -> None:
        """Keep the count by which a lost row is noticed."""

    @abstractmethod
    def _matrix_rows(self) -> tuple[list[Any], object]:
        """Return the matrices' rows by id, and their stored count."""

    def entries(self) -> list[Entry]:
        rows, count = self._matrix_rows()
        if count != len(rows) or not all(map(is_sound, rows)):
            raise damaged(self.name, "the list of matrices fails its checksum")
        specs = {text: Spec(**json.loads(text)) for text in {row[2] for row in rows}}
        entries = [Entry(row[0], row[1], specs[row[2]], *row[3:-1]) for row in rows]
        return [e._replace(timeline=TimelineRow.from_json(str(e.timeline))) if e.timeline else e for e in entries]

    def _rows_of(self, table: str, matrix: int) -> list[Any]:
        return self.select(f"SELECT {TABLES[table].columns} FROM {table} WHERE matrix = ?", [matrix])

    def sums(self, entry: Entry) -> list[SumRow]:
        rows = self._rows_of("sums", entry.id)
        if not entry.timeline or len(rows) != entry.timeline.sums or not all(map(is_sound, rows)):
            raise damaged(self.name, f"the windows of {entry.name} fail their checksum")
        return list(map(SumRow._make, rows))

    def derived(self, table: Derived, matrix: int) -> dict[int, str]:
        """Return what a table holds of each window. It can be computed again, so a damaged row is only left out."""
        return {row[1]: row[2] for row in self._rows_of(table, matrix) if is_sound(row)}

    def add_derived(self, table: Derived, matrix: int, texts: dict[int, str]) -> None:
        with self.transaction() as db:
            if db.execute("SELECT 1 FROM matrices WHERE id = ?", [matrix]):
                db.put(table, [(matrix, *row, checksum_of(matrix, *row)) for row in texts.items()])

    def summaries(self) -> dict[int, int]:
        """Return the page that holds each matrix's summaries of its past."""
        rows = self.select("SELECT matrix, page FROM summaries")
        return {matrix: page for matrix, page in rows if isinstance(page, int)}

    def set_summaries(self, matrix: int, page: int) -> None:
        with self.transaction() as db:
            db.put("summaries", [(matrix, page)])

    def remove_summaries(self, matrix: int) -> None:
        with self.transaction() as db:
            db.delete("summaries", "matrix", [matrix])

    def add(self, matrices: Mapping[Entry, list[SumRow]], others: Iterable[tuple[str, Rows]]) -> None:
        """Store new matrices, and with them some rows of other tables."""
        with self.transaction() as db:
            for table, rows in others:
                db.put(table, rows)
            _save(db, matrices)
            self._count_matrices(db, len(matrices))

    def remove(self, matrix: int, successor: Entry | None = None) -> None:
        """Remove a matrix, and store the one that has taken over its name, if there is one."""
        with self.transaction() as db:
            db.delete("matrices", "id", [matrix])
            db.put("matrices", [successor.to_row()] if successor else [])
            for table in ("receipts", "sums", "summaries", *get_args(Derived)):
                db.delete(table, "matrix", [matrix])
            self._count_matrices(db, -1)

    def alter(self, entry: Entry, sums: list[SumRow]) -> None:
        with self.transaction() as db:
            _save(db, {entry: sums})

    def checkpoint(self, matrices: Mapping[Entry, list[SumRow]], receipts: Receipts, expired: float) -> None:
        """Save these matrices, each with all its sums, and the receipts."""
        with self.transaction() as db:
            _save(db, matrices)
            db.execute("DELETE FROM receipts WHERE time < ?", [expired])
            db.put("receipts", [(*key, *receipt) for key, receipt in receipts.items()])

    def receipt(self, matrix: int, key: bytes) -> Receipt | None:
        query = f"SELECT {TABLES['receipts'].others} FROM receipts WHERE matrix = ? AND key = ?"
        return next(map(Receipt._make, self.select(query, [matrix, key])), None)

    def newest_receipt_time(self) -> float:
        return self.select("SELECT coalesce(max(time), 0) FROM receipts")[0][0]

    def add_pages(self, pages: Iterable[PageRow]) -> None:
        with self.transaction() as db:
            db.put("pages", pages)

    def page(self, page: int) -> PageRow:
        rows = self.select(f"SELECT {TABLES['pages'].columns} FROM pages WHERE id = ?", [page])
        if not rows:
            raise damaged(self.name, f"page {page} is missing")
        return PageRow(*rows[0])

    def page_sizes(self) -> dict[int, int]:
        return dict(self.select("SELECT id, size FROM pages"))

    def remove_pages(self, pages: Collection[int]) -> set[int]:
        """Delete these pages, and return the ids of those that are gone.

        A page that a row still refers to stays. That can happen after a commit that took effect but reported an error.
        """
        listed = ",".join(map(str, pages))
        with self.transaction() as db:
            db.execute(f"DELETE FROM pages WHERE id IN ({listed}) AND {UNNAMED}")
            return set(pages) - db.integers(f"SELECT id FROM pages WHERE id IN ({listed})")


def _save(db: Transaction, matrices: Mapping[Entry, list[SumRow]]) -> None:
    """Write the matrices, and those of their sums that differ. Pages never change, so ids are compared."""
    db.put("matrices", map(Entry.to_row, matrices))
    for entry, sums in matrices.items():
        if entry.timeline:
            stored = db.integers("SELECT page FROM sums WHERE matrix = ?", [entry.id])
            wanted = {row.page: row for row in sums}
            gone = ",".join(map(str, stored - wanted.keys()))
            if gone:
                db.execute(f"DELETE FROM sums WHERE +matrix = ? AND page IN ({gone})", [entry.id])
            db.put("sums", (row for page, row in wanted.items() if page not in stored))
            for table in get_args(Derived):
                db.execute(f"DELETE FROM {table} WHERE matrix = ? AND number < ?", [entry.id, entry.timeline.since])
