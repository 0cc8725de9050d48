"""Writes that survive a crash."""

import errno
import fcntl
import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from schatten_service.store.errors import damaged
from schatten_sketches.arrays import Bytes


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report a file that cannot be read as damaged, unless the process is out of descriptors or memory."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.EMFILE, errno.ENFILE, errno.ENOMEM):
            raise
        raise damaged(path, "it is missing" if error.errno == errno.ENOENT else error.strerror) from None


def sync(descriptor: int) -> None:
    """Return once the file's contents would survive a loss of power. On macOS, fsync stops at the drive's cache."""
    full_sync = getattr(fcntl, "F_FULLFSYNC", None)
    if full_sync is not None:
        try:
            fcntl.fcntl(descriptor, full_sync)
            return
        except OSError as error:
            if error.errno not in (errno.ENOTSUP, errno.ENOTTY, errno.EINVAL):  # some file systems lack it
                raise
    getattr(os, "fdatasync", os.fsync)(descriptor)


def sync_directory(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        sync(descriptor)
    finally:
        os.close(descriptor)


def write_atomically(path: Path, parts: Iterable[Bytes]) -> None:
    replace_contents(path, parts)
    sync_directory(path.parent)


def replace_contents(path: Path, parts: Iterable[Bytes]) -> None:
    """Give a file all of its new contents or none. A loss of power may undo it until its directory is synced."""
    temporary = path.with_name(path.name + ".tmp")
    try:
        with temporary.open("wb") as file:
            file.writelines(parts)
            file.flush()
            sync(file.fileno())
        temporary.replace(path)
    except BaseException:
        temporary.unlink(missing_ok=True)
        raise


def make_private(path: Path) -> None:
    """If every user has access to a file or folder, restrict it to its owner. Access for a group alone is kept."""
    with suppress(FileNotFoundError, PermissionError):  # it may be someone else's, as a mounted volume is
        mode = path.stat().st_mode
        if mode & stat.S_IRWXO:
            path.chmod(stat.S_IMODE(mode) & ~(stat.S_IRWXG | stat.S_IRWXO))
