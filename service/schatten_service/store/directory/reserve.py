"""A file that only takes up room, so that a full disk can still be freed through the service.

Deleting rows needs room first, since SQLite copies each page that it changes to a journal.
"""

import errno
import os
import shutil
import sqlite3
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from schatten_service.store.errors import is_full
from schatten_service.store.space import Result, Space

PIECE = 1 << 20  # bytes


class Reserve(Space):
    """The reserve file. It is thread-safe."""

    def __init__(self, folder: Path) -> None:
        self._path, self._lock = folder / "catalog.db-reserve", threading.RLock()
        self._wanted, self._is_lent = 0, False
        self._size = self._path.stat().st_size if self._path.exists() else 0

    @property
    def free_bytes(self) -> float:
        return shutil.disk_usage(self._path.parent).free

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
        with self._lock:
            if not self._is_lent:
                self.require_whole()
            yield

    @contextmanager
    def lent(self) -> Iterator[None]:
        self._is_lent = True
        try:
            self._truncate(0)
            yield
        finally:
            self._is_lent = False

    def run_freeing(self, work: Callable[[], Result]) -> Result:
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
