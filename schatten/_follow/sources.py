"""Which of a matrix's sources stands for a file. A source is named for the host, or the push's key, and the path."""

import os
import socket
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from schatten._follow.position import Position, digest
from schatten_sketches.errors import printable

MAX_OWNER_CHARACTERS, MAX_PATH_BYTES = 70, 600  # of the two parts of a source's name


class FileSource(NamedTuple):
    name: str
    stored: str = ""
    """Its position, as the service has it."""
    position: Position = Position()


class FileSources:
    """The sources of a matrix, as they were listed at one moment."""

    def __init__(self, listed: list[dict[str, Any]], key: str | None) -> None:
        self._key, self.positions = key, {source["name"]: source["position"] for source in listed}
        self._by_path = defaultdict[str, list[str]](list)
        self._by_inode = defaultdict[int, list[str]](list)
        for name in self.positions:
            source = self._file_source(name)
            for mark in source.position.marks if source else ():
                self._by_inode[mark.inode].append(name)
            parts = name.split(":")  # both the key and the path may hold colons
            for count in range(1, len(parts)):
                self._by_path[":".join(parts[count:])].append(name)

    def name_for(self, path: str) -> str:
        return printable(f"{(self._key or socket.gethostname())[:MAX_OWNER_CHARACTERS]}:{_shortened(path)}")

    def candidates(self, paths: list[str]) -> list[FileSource]:
        """Return the sources that may stand for the file at one of these paths, with this host's first.

        With no key, those of other hosts are among them, since a container's name changes.
        """
        names = [self.name_for(path) for path in paths]
        if self._key is None:
            names += [name for path in paths for name in self._by_path.get(_shortened(path), ())]
        return [source for name in dict.fromkeys(names) if (source := self._file_source(name))]

    def with_inode(self, inode: int) -> dict[Path, FileSource]:
        """Return the sources of this host or key that have read a file with this inode, by their paths."""
        owner = self.name_for("")
        names = [name for name in self._by_inode.get(inode, ()) if name.startswith(owner)]
        return {Path(name.removeprefix(owner)): source for name in names if (source := self._file_source(name))}

    def _file_source(self, name: str) -> FileSource | None:
        with suppress(KeyError, ValueError):  # there is no such source, or it is not a file's
            return FileSource(name, self.positions[name], Position.from_text(self.positions[name]))
        return None


def spellings_of(path: Path) -> list[str]:
    """Return a file's absolute path as it was given, and with its links resolved."""
    return [os.path.normpath(path.absolute()), os.path.realpath(path)]


def _shortened(path: str) -> str:
    path = printable(path)
    return path if len(path.encode()) < MAX_PATH_BYTES else digest(path.encode())
