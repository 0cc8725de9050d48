"""Which of a matrix's sources stands for a file. A source is named for the host, or the push's key, and the path."""

import os
import socket
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from schatten._client.target import Post, Sent, Target
from schatten._follow.position import Position, digest
from schatten_sketches.errors import printable

MAX_OWNER_CHARACTERS, MAX_PATH_BYTES = 70, 600  # of the two parts of a source's name


class FileSource(NamedTuple):
    name: str
    stored: str = ""
    """Its position, as the service has it."""
    state: str = ""
    position: Position = Position()

    @classmethod
    def of(cls, described: dict[str, Any]) -> "FileSource":
        """Raise `ValueError` if the source is not a file's."""
        texts = described["position"], described.get("state", "")
        return cls(described["name"], *texts, Position.from_texts(*texts))

    def moved(self, target: Target, after: Position) -> "FileSource":
        """Store another position, and add nothing."""
        text, state = after.to_texts()
        target.report(self.name, {"from": self.stored, "to": text, "state": state})
        return FileSource(self.name, text, state, after)

    def advanced(self, target: Target, after: Position, post: Post) -> tuple["FileSource", Sent]:
        """Send a batch that moves the last mark of the position."""
        start, (text, state) = self.stored, after.to_texts()
        if state != self.state:  # the batch is of another file than the last, and cannot carry the other marks itself
            start, _ = self.position.to_texts(others=after.marks[:-1])
            target.report(self.name, {"from": self.stored, "to": start, "state": state})
        return FileSource(self.name, text, state, after), target.advance(self.name, start, text, post)


class FileSources:
    """The sources of a matrix, as they were listed at one moment and have been recorded since."""

    def __init__(self, listed: list[dict[str, Any]], key: str | None) -> None:
        self._key, self.positions = key, {source["name"]: source["position"] for source in listed}
        self._owner = printable(f"{(key or socket.gethostname())[:MAX_OWNER_CHARACTERS]}:")
        self._of_files: dict[str, FileSource] = {}
        self._by_path = defaultdict[str, dict[str, None]](dict)
        self._by_inode = defaultdict[int, dict[str, None]](dict)
        for described in listed:
            with suppress(ValueError):
                self.record(FileSource.of(described))

    def record(self, source: FileSource) -> None:
        self._of_files[source.name], self.positions[source.name] = source, source.stored
        for mark in source.position.marks:
            self._by_inode[mark.inode][source.name] = None
        parts = source.name.split(":")  # both the key and the path may hold colons
        for count in range(1, len(parts)):
            self._by_path[":".join(parts[count:])][source.name] = None

    def name_for(self, path: str) -> str:
        return self._owner + _shortened(path)

    def candidates(self, paths: list[str]) -> list[FileSource]:
        """Return the sources that may stand for the file at one of these paths, with this host's first.

        With no key, those of other hosts are among them, since a container's name changes.
        """
        names = [self.name_for(path) for path in paths]
        if self._key is None:
            names += [name for path in paths for name in self._by_path.get(_shortened(path), ())]
        return [self._of_files[name] for name in dict.fromkeys(names) if name in self._of_files]

    def other_paths(self, path: Path) -> list[str]:
        """Return the paths in sources' names that lead to this log too, or that it may have had before a move."""

        real, others = os.path.realpath(path), (other for other in self._by_path if other.startswith("/"))
        return [
            other
            for other in others
            if (os.path.realpath(other) == real if os.path.lexists(other) else other.endswith(f"/{path.name}"))
        ]

    def with_inode(self, inode: int) -> dict[Path, FileSource]:
        """Return the sources of this host or key that have read a file with this inode, by their paths."""
        names = [name for name in self._by_inode.get(inode, ()) if name.startswith(self._owner)]
        return {Path(name.removeprefix(self._owner)): self._of_files[name] for name in names}


def spellings_of(path: Path) -> list[str]:
    """Return a file's absolute path as it was given, and with its links resolved."""
    return [os.path.normpath(path.absolute()), os.path.realpath(path)]


def _shortened(path: str) -> str:
    path = printable(path)
    return path if len(path.encode()) < MAX_PATH_BYTES else digest(path.encode())
