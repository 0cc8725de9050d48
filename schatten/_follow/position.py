"""How far a file has been sent, as the text that the service stores. Later releases must be able to read it."""

import base64
import json
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import xxhash

from schatten._follow.fingerprints import Fingerprint

HEAD, TAIL = 1024, 256  # bytes at a file's start and before its offset, whose digests identify it
MIN_MARKS, MAX_MARKS = 3, 8  # marks in a position. A long header leaves room for only the minimum
MAX_TEXT_LENGTH, MARK_BYTES = 1000, 90  # the service's limit on the text, and the most that a mark takes of it
PUSHED_MARKS = 4  # a `Pushed` may take as much of the text as this many marks


def digest(data: bytes) -> str:
    return xxhash.xxh3_64_hexdigest(data)[:12]


def is_inside_a_line(around: bytes) -> bool:
    """Return whether a line goes on past an offset, given the byte before it and the one after."""
    return len(around) == 2 and not set(around) & set(b"\r\n")


class Mark(NamedTuple):
    """How far one file has been sent.

    The file is identified by digests of its bytes, because a copy has another inode, and inodes are reused.
    """

    inode: int
    offset: int = 0
    lines: int = 0
    head: str = digest(b"")
    tail: str = digest(b"")
    is_rotated: bool = False
    """It was read to its end after another file had taken its name."""


class Pushed(NamedTuple):
    """What a push of the whole file has sent of it."""

    fingerprints: tuple[Fingerprint, ...]
    """The last stands for the file's first records. The others are of what was pushed from the same path before."""
    sample: tuple[int, ...]
    """The `Contents.sample` that goes with the last fingerprint."""
    unfinished: tuple[int, int] | None = None
    """Set if the last batch takes several requests and some are unsent: its first record, and the number sent."""
    cluster_run: str | None = None
    """The name of another source that is sending these records, in one sum with those of other files."""
    is_marked: bool = False
    """Whether the position's last mark covers exactly these records, so that a follower can continue from it."""
    first_row: int | None = 0
    """The file's first row in the matrix, if it is one of a folder's stacked dense tables."""

    @classmethod
    def from_json(cls, fields: list[Any]) -> "Pushed":
        fingerprints, sample, unfinished, *rest = fields
        return cls(tuple(map(Fingerprint._make, fingerprints)), tuple(sample), unfinished and tuple(unfinished), *rest)


class Position(NamedTuple):
    marks: tuple[Mark, ...] = ()
    """The marks of the most recently changed files, oldest file first. A writer may still append to a rotated one."""
    since: int = 0
    """The modification time, in nanoseconds, of the latest live or new file that was read.

    An older file that has no mark is not sent.
    """
    header: bytes = b""
    """The header to use for a file that has none, as after a truncation."""
    pushed: Pushed | None = None
    """None once a follower has moved the position."""
    schema: Mapping[str, str] = {}
    """What has been decided about the log's lines, so that they are read alike after a rotation and a restart."""

    @classmethod
    def from_text(cls, text: str) -> "Position":
        """Parse a stored position. Raise `ValueError` if the text is not a file's position."""
        try:
            fields = json.loads(text)
            header, schema = (
                zlib.decompress(base64.b64decode(fields[name])) if name in fields else b""
                for name in ("header", "schema")
            )
            pushed = Pushed.from_json(fields["pushed"]) if "pushed" in fields else None
            return cls(
                tuple(Mark(*mark) for mark in fields["files"]),
                fields["since"],
                header,
                pushed,
                json.loads(schema or "{}"),
            )
        except (KeyError, TypeError, zlib.error) as error:
            raise ValueError(error) from None

    def to_text(self) -> str:
        """Return the text to store. If that is too long, the schema is left out, and then the header."""
        fields: dict[str, object] = {"files": self.marks, "since": self.since}
        if self.pushed:
            fields |= {"files": self.marks[-max(self.room - PUSHED_MARKS, 1) :], "pushed": self.pushed}
        packed = list(self._packed.items())
        texts = (json.dumps(fields | dict(packed[:count]), separators=(",", ":")) for count in (2, 1, 0))
        return next(text for text in texts if len(text) <= MAX_TEXT_LENGTH)

    @property
    def _packed(self) -> dict[str, str]:
        parts = {"header": self.header, "schema": self.schema and json.dumps(self.schema).encode()}
        return {name: base64.b64encode(zlib.compress(part, 9)).decode() for name, part in parts.items() if part}

    @property
    def room(self) -> int:
        """Return how many marks fit beside the header and the schema."""
        free = MAX_TEXT_LENGTH - sum(map(len, self._packed.values()))
        return min(max(free // MARK_BYTES - 1, MIN_MARKS), MAX_MARKS)

    def with_mark(self, old: Mark | None, new: Mark | None) -> "Position":
        """Return the position with `old` replaced by `new`. With no `old` it adds a mark; with no `new`, drops one."""
        marks = [new if mark is old else mark for mark in self.marks] if old else [*self.marks, new]
        return self._replace(marks=tuple(mark for mark in marks if mark))
