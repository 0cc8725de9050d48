"""The large pages of a data directory, as one file each."""

from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from schatten_service.store.directory.database import Database
from schatten_service.store.directory.disk import reading, write_atomically
from schatten_service.store.directory.ownership import PAGE, remove_leftovers
from schatten_service.store.pages import contents_of
from schatten_sketches.arrays import Bytes
from schatten_sketches.errors import Damaged

CHECKED_AT_START = 1 << 32  # bytes. Further pages are checked for their length, and in full when they are read


class PageFiles:
    def __init__(self, folder: Path, last_id: int = 0) -> None:
        self._folder, self._last_id = folder, last_id

    def new_id(self) -> int:
        self._last_id += 1
        return self._last_id

    def place(self, blob: int) -> str:
        return str(page_path(self._folder, blob))

    def write(self, blob: int, data: Bytes) -> None:
        write_atomically(page_path(self._folder, blob), [data])

    def read(self, blob: int) -> bytes:
        path = page_path(self._folder, blob)
        with reading(path):
            return path.read_bytes()

    def remove(self, blobs: Collection[int]) -> None:
        for blob in blobs:
            with suppress(OSError):
                page_path(self._folder, blob).unlink()

    def keep_only(self, blobs: Collection[int]) -> None:
        remove_leftovers(self._folder, PAGE, {page_path(self._folder, blob) for blob in blobs})


def page_path(folder: Path, page: int) -> Path:
    return folder / f"{page}.page"


def damaged_pages(database: Database) -> dict[int, Damaged]:
    """Read the pages that the database names, the newest first, and return those that are damaged."""
    folder, found, checked = database.path.with_name("pages"), {}, 0
    for page in sorted(database.named_pages(), reverse=True):
        try:
            row, path = database.page(page), page_path(folder, page)
            if checked < CHECKED_AT_START or not (path.exists() and path.stat().st_size == row.size):
                checked += len(contents_of(row, database, PageFiles(folder)))
        except Damaged as error:
            found[page] = error
    return found
