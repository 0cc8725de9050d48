"""Who may write a data directory: one service, or for a moment the copier whose backup it is."""

import fcntl
import logging
import time
from pathlib import Path
from typing import TextIO

from sketches.errors import Conflict

logger = logging.getLogger(__name__)

WRITER, COPIER = "lock", "backup.lock"
"""The first is locked by whoever writes the directory. The second marks a backup, and is locked by its copier."""
PATIENCE, POLL_SECONDS = 90.0, 0.02


def locked(path: Path) -> TextIO | None:
    """Return the file, which is locked until it is closed; or None if another has it."""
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
    """Lock a data directory. If a copier is in the middle of a run, wait for its end."""
    deadline, has_said = time.monotonic() + PATIENCE, False
    while True:
        has_copier = _is_locked(folder / COPIER)
        if lock := locked(folder / WRITER):
            return lock
        if not has_copier:
            raise Conflict(f"another coordinator is using {folder}: stop it, or choose another --data-dir")
        if time.monotonic() > deadline:
            raise Conflict(f"`schatten backup` is still writing to {folder}: stop it, which does the copy no harm")
        if not has_said:
            logger.info("waiting for `schatten backup` to end its run on %s", folder)
        has_said = True
        time.sleep(POLL_SECONDS)


def _is_locked(path: Path) -> bool:
    if not path.is_file():
        return False
    if lock := locked(path):
        lock.close()
    return lock is None
