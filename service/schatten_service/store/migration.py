"""Copies all that a stopped service has from one store to another."""

import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from itertools import chain
from pathlib import Path

from schatten_service.store.catalog import Catalog, Rows
from schatten_service.store.errors import failures_reported
from schatten_service.store.log import Record
from schatten_service.store.opening import election_at
from schatten_service.store.pages import AT_ONCE, Page
from schatten_service.store.rows import NAMING_PAGES, TABLES
from schatten_service.store.store import Saved, Store
from schatten_sketches.errors import Conflict, Damaged

PATIENCE = 8.0  # seconds to wait for a database, and for the lease of a coordinator that was killed
POLL_SECONDS = 0.25
LOG_AT_ONCE = 1 << 23  # bytes
_AS_THEY_ARE = [table for table in TABLES if table not in (*NAMING_PAGES, "pages")]


def migrate(source: Path | str, target: Path | str) -> int:
    """Return the count of matrices. The target must have none, and has none until the last transaction."""
    with failures_reported(), _stopped(source, must_exist=True) as old, _stopped(target, must_exist=False) as new:
        if new.entries:
            raise Conflict(f"{new.name} has matrices already: delete them, or choose an empty one")
        _clear(new)
        new.catalog.skip_ids(old.catalog.next_id())  # first, so that an interrupted copy's records stay dead
        _copy_log(old, new)
        pages = _copied_pages(old, new)
        summaries = [(matrix, pages[page.id].id) for matrix, page in old.summaries.items()]
        others = ((table, rows) for table in _AS_THEY_ARE for rows in _rows_in(old.catalog, table))
        matrices = {entry: _with_pages(old.saved[entry.id], pages) for entry in old.entries.values()}
        new.add_all(matrices, chain([("summaries", summaries)], others))
        return len(matrices)


@contextmanager
def _stopped(place: Path | str, must_exist: bool) -> Iterator[Store]:
    with closing(election_at(place, PATIENCE, must_exist)) as election:
        deadline = time.monotonic() + PATIENCE
        while not isinstance(store := election.campaign(""), Store):
            if time.monotonic() > deadline:
                raise Conflict(f"{store.url or 'another migration'} is using the database: stop every coordinator")
            time.sleep(POLL_SECONDS)
        with closing(store):
            yield store


def _clear(store: Store) -> None:
    """Remove what deleted matrices, or an interrupted copy, have left."""
    list(store.recover())
    store.checkpoint({}, {}, store.log.seal(), 0)
    with store.catalog.transaction() as db:
        for table in _AS_THEY_ARE:
            db.execute(f"DELETE FROM {table}")


def _copy_log(old: Store, new: Store) -> None:
    group, size = list[Record](), 0
    for record, location in old.recover():
        group.append(record)
        size += location.size
        if size >= LOG_AT_ONCE:
            new.log.append(group)
            group, size = [], 0
    if group:
        new.log.append(group)


def _copied_pages(old: Store, new: Store) -> dict[int, Page]:
    """Return the copy of each page by its old id. A damaged one is left out if it can be computed again."""
    runs = (one.handle for saved in old.saved.values() for run, one in saved.sums.items() if run.level)
    for derived in (*runs, *old.summaries.values()):
        with suppress(Damaged):
            old.pages.read(derived)
    old.drop_damaged_derived_pages()
    sums = (one.handle for saved in old.saved.values() for one in saved.sums.values())
    named = (*(saved.page for saved in old.saved.values()), *sums, *old.summaries.values())
    ids, copies = sorted({page.id for page in named if page}), dict[int, Page]()
    for start in range(0, len(ids), AT_ONCE):
        some = ids[start : start + AT_ONCE]
        try:
            copies |= zip(some, new.pages.write(map(old.pages.read_numbered, some)), strict=True)
        except Damaged as error:
            raise Damaged(f"{error}: repair or delete any matrix that this has quarantined, and run again") from None
    return copies


def _with_pages(saved: Saved, pages: dict[int, Page]) -> Saved:
    sums = {run: one._replace(handle=pages[one.handle.id]) for run, one in saved.sums.items()}
    return saved._replace(page=saved.page and pages[saved.page.id], sums=sums)


def _rows_in(catalog: Catalog, table: str) -> Iterator[Rows]:
    key, width = TABLES[table].key, TABLES[table].key.count(",") + 1
    query = f"SELECT {TABLES[table].columns} FROM {table} {{}} ORDER BY {key} LIMIT {AT_ONCE}"
    rows = catalog.select(query.format(""))
    while rows:
        yield rows
        rows = catalog.select(query.format(f"WHERE ({key}) > ({', '.join('?' * width)})"), rows[-1][:width])
