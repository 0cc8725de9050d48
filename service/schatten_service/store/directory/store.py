"""A data directory: its lock, its first start, and the room that its database gives back."""

import sqlite3
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from schatten_service.store.directory import formats
from schatten_service.store.directory.database import Database
from schatten_service.store.directory.disk import make_private, sync_directory
from schatten_service.store.directory.locks import lock_for_serving
from schatten_service.store.directory.log import FileLog
from schatten_service.store.directory.ownership import prepare_directory
from schatten_service.store.directory.page_files import PageFiles, damaged_pages
from schatten_service.store.directory.reserve import Reserve
from schatten_service.store.directory.segment import Segment, segment_path
from schatten_service.store.store import Store

MIN_RESERVE = 3 << 19  # bytes: for the journal of one step of `reclaim`
SLACK = 1 << 20  # bytes of the database that may stay free, or an eighth of it, since new rows soon fill them


class DataDirectory(Store):
    catalog: Database
    log: FileLog
    space: Reserve

    def __init__(self, path: Path) -> None:
        with ExitStack() as stack:
            prepare_directory(path)
            stack.enter_context(lock_for_serving(path))
            fresh = not formats.is_marked(path)
            if fresh:
                _lay_out(path)
            database = stack.enter_context(closing(Database(path / "catalog.db", fresh)))
            (path / "pages").mkdir(exist_ok=True)
            for name in ("catalog.db", "log", "pages", "checkpoints"):
                make_private(path / name)
            sync_directory(path)
            formats.migrate(path, database)
            reserve = Reserve(path)
            # A database that is older than the other files is refused here, before any page is taken for garbage.
            log = stack.enter_context(closing(FileLog(path, database, reserve)))
            files = PageFiles(path / "pages", max([0, *database.page_sizes(), *database.named_pages()]))
            super().__init__(str(path), database, log, files, reserve)
            self.pages.damaged |= damaged_pages(database)
            with suppress(sqlite3.OperationalError):  # it needs room for a copy, so a later start may have to do it
                database.allow_shrinking()
            self._fit_reserve()
            self._stack = stack.pop_all()

    def lapse(self) -> None:
        """The directory's lock lasts as long as this process."""

    def give_up(self, cause: str) -> None:
        """Nothing fences a directory's writes, so only the end of this process can hand it on."""

    def _free_deleted_rows(self) -> None:
        if self.catalog.free_bytes() > max(SLACK, self.catalog.used_bytes() // 8):
            while self.catalog.free_bytes():
                self.space.run_freeing(self.catalog.shrink)
        self._fit_reserve()

    def _fit_reserve(self) -> None:
        """Size the reserve for the journal of a deletion.

        Deleting a matrix may change every row but those of the pages, which are removed later and in steps.
        """
        self.space.resize(MIN_RESERVE + self.catalog.used_bytes() - self.pages.bytes_in_rows)

    def close(self) -> None:
        self._stack.close()


def _lay_out(path: Path) -> None:
    """Lay out a new directory, over the remains of any interrupted first startup."""
    formats.require_unused(path)
    for name in ("catalog.db-journal", "catalog.db"):
        (path / name).unlink(missing_ok=True)
    (path / "log").mkdir(exist_ok=True)
    Segment.create(segment_path(path, 1))
    sync_directory(path.resolve().parent)
