"""Lists a log's files: the live one, which has the log's name, and the rotated ones beside it."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from schatten._follow.log_file import COMPRESSED_SUFFIX, LogFile
from schatten._follow.position import Mark

_ROTATED = r"(?:\.[0-9]{1,4}|[._-][0-9][0-9._T:-]{5,}|\.old)"  # a number or a date, so eth_1 is not a rotated eth
_DATE = r"[0-9]{4}[-_.]?[0-9]{2}[-_.]?[0-9]{2}(?:[-_.T:]?[0-9])*"

Identity = tuple[int, int]
"""A file's device and inode."""
Owners = dict[Identity, Path]
"""For each live file among the logs of one push, the path of its log."""


class LogFiles:
    def __init__(self, path: Path, owners: Owners) -> None:
        self.path, self._owners = path, owners
        self._files: dict[Identity, LogFile] = {}
        self._seen: dict[Identity, Path] = {}

    def look(self) -> list[LogFile]:
        """Return the files that have one of the log's names, and those that have left but are still held."""
        listed = self._listed()
        self._seen = {identity: path for identity, (path, _) in listed.items()}
        for identity in self._files.keys() - listed.keys():
            if self._files[identity].is_held:
                self._files[identity].lose_sight()
            else:
                self._files.pop(identity).close()
        for identity, (path, status) in listed.items():
            if identity in self._files:
                self._files[identity].see(path, status, path == self.path)
            else:
                self._files[identity] = LogFile(path, status, path == self.path)
        for identity, file in self._files.items():
            if file.is_live:
                self._owners[identity] = self.path
            elif self._owners.get(identity) == self.path:
                del self._owners[identity]
        return sorted(self._files.values(), key=lambda file: (file.is_live, file.status.st_mtime_ns))

    def have_changed(self) -> bool:
        """Return whether a file has come, gone or been renamed since the last call of `look`."""
        return {identity: path for identity, (path, _) in self._listed().items()} != self._seen

    def is_of_another_log(self, file: LogFile) -> bool:
        return self._owners.get(identity_of(file.status), self.path) != self.path

    def _listed(self) -> dict[Identity, tuple[Path, os.stat_result]]:
        target = self.path.resolve() if self.path.is_symlink() else None
        paths = {path for log in filter(None, (self.path, target)) for path in _rotated_files(log, log is target)}
        listed = {}
        for path in (*sorted(paths), self.path):
            with suppress(FileNotFoundError):
                if path.is_file() and (path == self.path or not _is_being_compressed_to(path)):
                    status = path.stat()
                    listed[identity_of(status)] = path, status
        return listed

    def elsewhere(self, mark: Mark) -> Iterator[LogFile]:
        """Yield the files nearby that a marked file may have become, by a move or under a name of another form."""
        logs = {self.path, self.path.resolve()}
        for entry in (entry for folder in _folders_near(logs) for entry in _entries(folder)):
            is_related = any(entry.name.startswith(log.stem) and entry.name != log.name for log in logs)
            with suppress(OSError):
                if (is_related or entry.inode() == mark.inode) and entry.is_file() and os.access(entry, os.R_OK):
                    status = entry.stat()
                    if identity_of(status) not in self._files:
                        yield LogFile(Path(entry.path), status, is_live=False)

    def keep(self, file: LogFile) -> None:
        """Go on reading a file that was found elsewhere."""
        file.hold()
        file.lose_sight()
        self._files[identity_of(file.status)] = file

    def close(self) -> None:
        for identity, file in self._files.items():
            if self._owners.get(identity) == self.path:
                del self._owners[identity]
            file.close()


def identity_of(status: os.stat_result) -> Identity:
    return status.st_dev, status.st_ino


def is_rotated_form(name: str, log: Path) -> bool:
    """Return whether a name is one that rotation gives to this log."""
    if not name.startswith(log.stem):
        return False
    whole, stem, suffix = map(re.escape, (log.name, log.stem, log.suffix))
    return bool(re.fullmatch(f"{whole}{_ROTATED}|{stem}{_ROTATED}{suffix}", COMPRESSED_SUFFIX.sub("", name)))


def _rotated_files(log: Path, is_target: bool) -> list[Path]:
    """List a log's rotated files. Where a link leads to a file with a date, files with other dates are among them."""
    parts = re.split(_DATE, log.name) if is_target else []
    dated = re.compile(_DATE.join(map(re.escape, parts)) + f"({COMPRESSED_SUFFIX.pattern})?") if parts[1:] else None
    try:
        names = os.listdir(log.parent)  # noqa: PTH208  # a path for each name would take ten times as long
    except FileNotFoundError:
        return []
    start = parts[0] if dated else log.stem
    names = [name for name in names if name.startswith(start)]
    return [log.with_name(name) for name in names if is_rotated_form(name, log) or (dated and dated.fullmatch(name))]


def _is_being_compressed_to(packed: Path) -> bool:
    """Return whether a file is the compressed form of one that is still there, and so may be half written."""
    plain = packed.with_name(COMPRESSED_SUFFIX.sub("", packed.name))
    if plain == packed or not plain.is_file():
        return False
    own, other = (LogFile(path, path.stat(), is_live=False) for path in (packed, plain))
    return own.is_fresh or own.head == other.head


def _folders_near(logs: set[Path]) -> list[Path]:
    """Return the logs' folders, and those in them and beside them."""
    own = sorted({log.parent for log in logs})
    around = [folder for one in own for folder in (one, one.parent) if folder != folder.parent]
    inner = []
    for entry in (entry for folder in around for entry in _entries(folder)):
        with suppress(OSError):
            inner += [Path(entry)] * entry.is_dir()
    return list(dict.fromkeys([*own, *inner]))


def _entries(folder: Path) -> list[os.DirEntry[str]]:
    with suppress(OSError):
        return list(os.scandir(folder))
    return []
