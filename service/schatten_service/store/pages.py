"""States on disk. A page is written once, and lasts while the database names it or this process refers to it."""

import threading
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path

import xxhash

from schatten_service.store.database import Database, PageRow
from schatten_service.store.disk import damaged, reading, write_atomically
from schatten_service.store.ownership import PAGE, remove_leftovers
from schatten_service.store.reserve import Reserve
from schatten_sketches.errors import Damaged

SMALL = 1 << 16  # a page up to this lies in the database, where thousands share one fsync
CHECKED_AT_START = 1 << 32  # bytes. Further pages are checked for their length, and in full when they are read
AT_ONCE = 2000  # pages in one transaction, so that others need not wait long for the database
REMOVED_AT_ONCE = 128  # pages in one transaction, whose journal must fit in the reserve


class Page:
    __slots__ = ("_dropped", "id")

    def __init__(self, page: int, dropped: deque[int]) -> None:
        self.id, self._dropped = page, dropped

    def __del__(self) -> None:
        self._dropped.append(self.id)  # this runs on any thread at any time, so it takes no lock


class Pages:
    """The pages of a data directory. It is thread-safe."""

    def __init__(self, folder: Path, database: Database, reserve: Reserve) -> None:
        self._folder, self._database, self._reserve = folder, database, reserve
        self._sizes: dict[int, int] = {}
        self._dropped = deque[int]()
        self._lock = threading.Lock()
        self._last = 0
        self.bytes = self.bytes_in_database = 0
        self.collections = 0
        """How often unused pages have been removed."""
        self.damaged: dict[int, Damaged] = {}
        """The pages that have been found damaged."""
        self.on_damage: Callable[[int, Damaged], object] = lambda page, error: None
        """Called for damage that is found after startup, on whichever thread found it."""

    def check(self, named: set[int]) -> None:
        """Read these pages, the newest first, and note which are damaged."""
        for page in sorted(named, reverse=True):
            try:
                row = self._database.page(page)
                self._count(row)
                if self.bytes < CHECKED_AT_START or not self._has_file_of_its_length(row):
                    self._contents(row)
            except Damaged as error:
                self.damaged[page] = error

    def recover(self, named: set[int]) -> dict[int, Page]:
        """Check these pages. The files of all others are removed now, and their rows by `collect`."""
        self.check(named)
        known = self._database.page_ids()
        self._last = max([*known, *named], default=0)
        remove_leftovers(self._folder, PAGE, set(map(self._path, named)))
        self._dropped.extend(set(known) - named)
        return {page: Page(page, self._dropped) for page in named}

    def stage(self, page: int, data: bytes) -> PageRow:
        """Return the row for a new page. A large page's file is written first, since it must precede the row."""
        if len(data) > SMALL:
            write_atomically(self._path(page), [data])
        return PageRow(page, len(data), checksum_of(page, data), data if len(data) <= SMALL else None)

    def write(self, contents: Iterable[bytes]) -> list[Page]:
        """Write all the pages durably, or none of them."""
        self.collect()
        rows: list[PageRow] = []
        with self._lock, self._reserve.kept_whole():
            try:
                for data in contents:
                    self._last += 1
                    rows.append(self.stage(self._last, data))
                self._database.add_pages(rows)
            except BaseException:
                self._unlink(row.id for row in rows)
                raise
            for row in rows:
                self._count(row)
        return [Page(row.id, self._dropped) for row in rows]

    def read(self, page: Page) -> bytes:
        return self.read_numbered(page.id)

    def read_numbered(self, page: int) -> bytes:
        """Read and verify a page by its id. The caller must keep it from being collected meanwhile."""
        try:
            return self._contents(self._database.page(page))
        except Damaged as error:
            self.damaged[page] = Damaged(*error.args)  # without the traceback, which holds its contents
            self.on_damage(page, error)
            raise

    @property
    def has_garbage(self) -> bool:
        return bool(self._dropped)

    def collect(self) -> None:
        """Remove the pages that are no longer referred to."""
        for _ in range(0, len(self._dropped), REMOVED_AT_ONCE):
            self._collect_some()

    def _collect_some(self) -> None:
        with self._lock:
            dropped = [self._dropped.popleft() for _ in range(min(len(self._dropped), REMOVED_AT_ONCE))]
            try:
                removed = self._reserve.run_freeing(partial(self._database.remove_pages, dropped)) if dropped else []
            except BaseException:
                self._dropped.extend(dropped)
                raise
            self.collections += 1
            sizes = {page: self._sizes.pop(page, 0) for page in removed}
            self.bytes -= sum(sizes.values())
            self.bytes_in_database -= sum(size for size in sizes.values() if size <= SMALL)
            self._unlink(page for page, size in sizes.items() if size > SMALL)

    def _count(self, row: PageRow) -> None:
        self._sizes[row.id] = row.size
        self.bytes += row.size
        self.bytes_in_database += row.size if row.size <= SMALL else 0

    def _path(self, page: int) -> Path:
        return page_path(self._folder, page)

    def _unlink(self, pages: Iterable[int]) -> None:
        for page in pages:
            with suppress(OSError):  # a small page has no file, and the next start tries any other again
                self._path(page).unlink()

    def _has_file_of_its_length(self, row: PageRow) -> bool:
        return self._path(row.id).exists() and self._path(row.id).stat().st_size == row.size

    def _contents(self, row: PageRow) -> bytes:
        path = self._path(row.id) if row.data is None else self._database.path
        with reading(path):
            data = path.read_bytes() if row.data is None else row.data
        if not isinstance(data, bytes) or checksum_of(row.id, data) != row.checksum:
            raise damaged(path, f"page {row.id} fails its checksum")
        return data


def page_path(folder: Path, page: int) -> Path:
    return folder / f"{page}.page"


def checksum_of(page: int, data: bytes) -> bytes:
    """Hash a page with its number as the seed, so that one page cannot pass for another."""
    return xxhash.xxh3_64_digest(data, seed=page)
