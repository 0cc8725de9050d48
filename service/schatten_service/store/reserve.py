"""A file that only takes up room, so that a full disk can still be freed through the service.

Deleting rows needs room first, since SQLite copies each page that it changes to a journal.
"""

import errno
import os
import sqlite3
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

from schatten_service.store.disk import is_full

PIECE = 1 << 20  # bytes

Result = TypeVar("Result")


class Reserve:
    """The reserve file. It is thread-safe.

    Whatever adds data calls `require_whole` first, so that it cannot take the reserve's room.
    """

    def __init__(self, folder: Path) -> None:
        self._path, self._lock = folder / "catalog.db-reserve", threading.RLock()
        self._wanted, self._is_lent = 0, False
        self._size = self._path.stat().st_size if self._path.exists() else 0

    def resize(self, size: int) -> None:
        """Set the size, in whole pieces. If the disk has no room for that now, `require_whole` fails until it has."""
        with self._lock, suppress(OSError):
            self._wanted = -(-size // PIECE) * PIECE
            if self._size > 2 * self._wanted:
                self._truncate(self._wanted)
            self.require_whole()

    def require_whole(self) -> None:
        """Bring the file to its size, or take what room there is and raise the disk's error."""
        if self._size >= self._wanted:
            return
        with self._lock:
            if self._is_lent:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            try:
                with self._path.open("ab") as file:
                    for start in range(self._size, self._wanted, PIECE):
                        # Zeros would take no room on a file system that compresses.
                        file.write(os.urandom(min(PIECE, self._wanted - start)))
            finally:
                self._size = self._path.stat().st_size if self._path.exists() else 0

    @contextmanager
    def kept_whole(self) -> Iterator[None]:
        """Keep the reserve at full size while pages are written, so that they cannot take room that it releases."""
        with self._lock:
            if not self._is_lent:
                self.require_whole()
            yield

    @contextmanager
    def lent(self) -> Iterator[None]:
        """Let the pages that are written in this context use the reserve's room. Nothing else may add data."""
        self._is_lent = True
        try:
            self._truncate(0)
            yield
        finally:
            self._is_lent = False

    def run_freeing(self, work: Callable[[], Result]) -> Result:
        """Run work that leads to more free room. If the disk is too full for it, release the reserve and try again."""
        try:
            return work()
        except (OSError, sqlite3.OperationalError) as error:
            if not is_full(error):
                raise
        with self._lock:
            self._truncate(0)
            try:
                return work()
            finally:
                with suppress(OSError):  # at once, before another program takes the room
                    self.require_whole()

    def _truncate(self, size: int) -> None:
        with suppress(FileNotFoundError):
            os.truncate(self._path, size)
        self._size = size
