"""Who may write a data directory: one service, or for a moment the copier whose backup it is."""

import fcntl
import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from schatten_sketches.errors import Conflict

logger = logging.getLogger(__name__)

WRITER, COPIER = "lock", "backup.lock"
"""WRITER is locked by whoever writes the directory. COPIER marks a backup, and is locked by its copier."""
COPIER_TIMEOUT = 30.0  # seconds that a starting service waits for a copier to release the directory
POLL_SECONDS = 0.02


def locked(path: Path) -> TextIO | None:
    """Return the file, which is locked until it is closed; or None if it is already locked."""
    file = path.open("a")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        file.close()
        if isinstance(error, BlockingIOError):
            return None
        raise
    return file


def lock_for_serving(folder: Path) -> TextIO:
    """Lock a data directory. A copier that is in the middle of a run is asked to give up, and is waited for."""
    has_copier = _is_locked(folder / COPIER)
    lock = locked(folder / WRITER)
    if lock:
        return lock
    if not has_copier:
        raise Conflict(f"another coordinator is using {folder}: stop it, or choose another --data-dir")
    logger.info("waiting for `schatten backup` to let go of %s", folder)
    with _opened(folder) as descriptor:
        fcntl.flock(descriptor, fcntl.LOCK_SH)
        for _ in range(round(COPIER_TIMEOUT / POLL_SECONDS)):
            lock = locked(folder / WRITER)
            if lock:
                return lock
            time.sleep(POLL_SECONDS)
    raise Conflict(f"{folder} is still in use: stop its `schatten backup`, which does the copy no harm")


def is_wanted(folder: Path) -> bool:
    """Say whether a service waits to start on this directory. It shows that by a lock on the directory itself."""
    try:
        with _opened(folder) as descriptor:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


@contextmanager
def _opened(folder: Path) -> Iterator[int]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _is_locked(path: Path) -> bool:
    if not path.is_file():
        return False
    lock = locked(path)
    if lock:
        lock.close()
    return lock is None
