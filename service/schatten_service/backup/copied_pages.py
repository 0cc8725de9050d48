"""Fetches the pages that a copy lacks. A large page goes to its file, and a small one into the incoming rows."""

from collections import deque
from collections.abc import Collection, Iterator
from itertools import islice
from pathlib import Path

from schatten_service.backup import rows
from schatten_service.backup.manifest import MAX_PAGES, ROWS, Origin
from schatten_service.store.directory.database import Database
from schatten_service.store.directory.disk import write_atomically
from schatten_service.store.directory.ownership import PAGE, remove_leftovers
from schatten_service.store.directory.page_files import page_path
from schatten_service.store.errors import damaged
from schatten_service.store.pages import SMALL, checksum_of
from schatten_service.store.rows import PageRow


def missing(database: Database, incoming: Path, damaged_pages: Collection[int]) -> list[PageRow]:
    """Return the pages to fetch, and delete the others from the incoming rows.

    If the copy was served or the service was restarted, one page number may stand for different contents on the two
    sides. The copy needs its old contents until the switch, so they are moved into its database, which frees the file
    name.
    """
    folder, wanted, present = database.path.parent / "pages", [], []
    with database.attached(incoming) as db:
        for row, own_checksum in list(rows.named_pages(db)):
            if own_checksum == row.checksum and row.id not in damaged_pages:
                present.append([row.id])
                continue
            wanted.append(row)
            path = page_path(folder, row.id)
            if own_checksum not in (None, row.checksum) and row.size > SMALL and path.exists():
                db.execute("UPDATE main.pages SET data = ? WHERE id = ? AND data ISNULL", [path.read_bytes(), row.id])
        db.executemany("DELETE FROM other.pages WHERE id = ?", present)
    return wanted


def fetch(origin: Origin, snapshot: str, wanted: list[PageRow], database: Database, incoming: Path) -> int:
    """Fetch and verify the pages, and return the bytes received. Intact files from an interrupted run are reused."""

    def is_here(row: PageRow) -> bool:
        path = page_path(folder, row.id)
        if row.size <= SMALL or not path.exists():
            return False
        origin.read(snapshot, ROWS, 0, 0)  # renews the snapshot's lease, since checking many files takes long
        return checksum_of(row.id, path.read_bytes()) == row.checksum

    folder = database.path.parent / "pages"
    needed = [row for row in wanted if not is_here(row)]
    with database.attached(incoming) as db:
        for row, data in _contents(origin, snapshot, deque(needed)):
            if row.size > SMALL:
                write_atomically(page_path(folder, row.id), [data])
            else:
                db.execute("UPDATE other.pages SET data = ? WHERE id = ?", [data, row.id])
    return sum(row.size for row in needed)


def sweep(database: Database, wanted: list[PageRow]) -> None:
    """Remove the page files that the copy does not use and that are not `wanted`."""
    folder = database.path.parent / "pages"
    found = [int(path.stem) for path in folder.glob("*.page") if PAGE.fullmatch(path.name)]
    in_use = database.pages_in_files(found) | {row.id for row in wanted if row.size > SMALL}
    remove_leftovers(folder, PAGE, {page_path(folder, page) for page in in_use})


def _contents(origin: Origin, snapshot: str, needed: deque[PageRow]) -> Iterator[tuple[PageRow, bytes]]:
    while needed:
        joined, start = origin.pages(snapshot, [row.id for row in islice(needed, MAX_PAGES)]), 0
        while needed and (not start or start < len(joined)):
            row = needed.popleft()
            data, start = joined[start : start + row.size], start + row.size
            if checksum_of(row.id, data) != row.checksum:
                raise damaged("what the service sent", f"page {row.id} fails its checksum")
            yield row, data
