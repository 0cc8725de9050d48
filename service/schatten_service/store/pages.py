"""Stored states. A page is written once, and lasts while the catalog names it or this process refers to it."""

import threading
from collections import deque
from collections.abc import Callable, Collection, Iterable
from functools import partial
from typing import Protocol

import xxhash

from schatten_service.store.catalog import Catalog
from schatten_service.store.errors import damaged
from schatten_service.store.rows import PageRow
from schatten_service.store.space import Space
from schatten_sketches.arrays import Bytes
from schatten_sketches.errors import Damaged

SMALL = 1 << 16  # a page up to this lies in its row, so that thousands share one commit
AT_ONCE = 2000  # pages in one transaction, so that others need not wait long for the catalog
REMOVED_AT_ONCE = 128  # pages in one transaction, whose journal must fit in the reserve


class Blobs(Protocol):
    """The contents of the pages that are too large for their rows."""

    def new_id(self) -> int:
        """Return an id for a new page of any size."""

    def place(self, blob: int) -> str:
        """Say where one lies, for a message."""

    def write(self, blob: int, data: Bytes) -> None:
        """Store all of it durably, or nothing."""

    def read(self, blob: int) -> bytes: ...

    def remove(self, blobs: Collection[int]) -> None:
        """Remove these if that is possible now. Otherwise the next `keep_only` will."""

    def keep_only(self, blobs: Collection[int]) -> None: ...


class Page:
    __slots__ = ("_dropped", "id")

    def __init__(self, page: int, dropped: deque[int]) -> None:
        self.id, self._dropped = page, dropped

    def __del__(self) -> None:
        self._dropped.append(self.id)  # only a note for `collect`. This runs on any thread, so it takes no lock


class Pages:
    """It is thread-safe."""

    def __init__(self, catalog: Catalog, blobs: Blobs, space: Space) -> None:
        self._catalog, self._blobs, self._space = catalog, blobs, space
        self._sizes: dict[int, int] = {}
        self._dropped = deque[int]()
        self._lock = threading.Lock()
        self.bytes = self.bytes_in_rows = self.removed_bytes = 0
        self.collections = 0
        """How often unused pages have been removed."""
        self.damaged: dict[int, Damaged] = {}
        """The pages that have been found damaged."""
        self.on_damage: Callable[[int, Damaged], object] = lambda page, error: None
        """Called for damage that is found after startup, on whichever thread found it."""

    def recover(self, named: set[int]) -> dict[int, Page]:
        """Return these pages. The blobs of all others are removed now, and their rows by `collect`."""
        sizes = self._catalog.page_sizes()
        for page in named:
            if isinstance(sizes.get(page), int):
                self._count(page, sizes[page])
            else:
                self.damaged[page] = damaged(self._catalog.name, f"page {page} is missing")
        self._blobs.keep_only(named)
        self._dropped.extend(sizes.keys() - named)
        return {page: Page(page, self._dropped) for page in named}

    def write(self, contents: Iterable[bytes]) -> list[Page]:
        """Write all the pages durably, or none of them."""
        self.collect()
        rows: list[PageRow] = []
        with self._lock, self._space.kept_whole():
            try:
                for data in contents:
                    rows.append(staged(self._blobs.new_id(), data, self._blobs))
                self._catalog.add_pages(rows)
            except BaseException:
                self._blobs.remove([row.id for row in rows if row.data is None])
                raise
            for row in rows:
                self._count(row.id, row.size)
        return [Page(row.id, self._dropped) for row in rows]

    def read(self, page: Page) -> bytes:
        return self.read_numbered(page.id)

    def read_numbered(self, page: int) -> bytes:
        """Read and verify a page by its id. The caller must keep it from being collected meanwhile."""
        try:
            return contents_of(self._catalog.page(page), self._catalog, self._blobs)
        except Damaged as error:
            self.damaged[page] = Damaged(*error.args)  # without the traceback, which holds its contents
            self.on_damage(page, error)
            raise

    @property
    def has_garbage(self) -> bool:
        """Whether unused pages still take room. That includes those which another thread is removing."""
        return bool(self._dropped)

    def collect(self) -> None:
        """Remove the pages that are no longer referred to."""
        for _ in range(0, len(self._dropped), REMOVED_AT_ONCE):
            self._collect_some()

    def _collect_some(self) -> None:
        with self._lock:
            dropped = [self._dropped[i] for i in range(min(len(self._dropped), REMOVED_AT_ONCE))]
            removed = self._space.run_freeing(partial(self._catalog.remove_pages, dropped)) if dropped else []
            self.collections += 1
            sizes = {page: self._sizes.pop(page, 0) for page in removed}
            self.bytes -= sum(sizes.values())
            self.removed_bytes += sum(sizes.values())
            self.bytes_in_rows -= sum(size for size in sizes.values() if size <= SMALL)
            self._blobs.remove([page for page, size in sizes.items() if size > SMALL])
            for _ in dropped:
                self._dropped.popleft()

    def _count(self, page: int, size: int) -> None:
        self._sizes[page] = size
        self.bytes += size
        self.bytes_in_rows += size if size <= SMALL else 0


def staged(page: int, data: bytes, blobs: Blobs) -> PageRow:
    """Return the row for a new page. A large page's blob is written first, since it must precede the row."""
    if len(data) > SMALL:
        blobs.write(page, data)
    return PageRow(page, len(data), checksum_of(page, data), data if len(data) <= SMALL else None)


def contents_of(row: PageRow, catalog: Catalog, blobs: Blobs) -> bytes:
    data = blobs.read(row.id) if row.data is None else row.data
    if not isinstance(data, bytes) or len(data) != row.size or checksum_of(row.id, data) != row.checksum:
        raise damaged(blobs.place(row.id) if row.data is None else catalog.name, f"page {row.id} fails its checksum")
    return data


def checksum_of(page: int, data: bytes) -> bytes:
    """Hash a page with its number as the seed, so that one page cannot pass for another."""
    return xxhash.xxh3_64_digest(data, seed=page)
