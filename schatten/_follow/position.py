"""How far a log's files have been sent, as the texts that the service stores. Later releases must read them."""

import base64
import json
import zlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import xxhash

from schatten._follow.fingerprints import Fingerprint

HEAD, TAIL = 1024, 256  # bytes at a file's start and before its offset, whose digests identify it
MAX_TEXT_LENGTH = 1000  # the service's limit on a position
REMEMBERED = 100  # files that have gone, and are recognised if they return


def digest(data: bytes) -> str:
    return xxhash.xxh3_64_hexdigest(data)[:12]


def is_inside_a_line(around: bytes) -> bool:
    """Return whether a line goes on past an offset, given the byte before it and the one after."""
    return len(around) == 2 and not set(around) & set(b"\r\n")


class Mark(NamedTuple):
    """How far one file has been sent. It belongs to any file that has these bytes, whatever its name and time."""

    inode: int
    """It only decides among files with the same bytes, since a copy has another inode, and inodes are reused."""
    offset: int = 0
    lines: int = 0
    head: str = digest(b"")
    tail: str = digest(b"")
    is_rotated: bool = False
    """Another file has taken the log's name."""
    is_gone: bool = False
    whole: str = ""
    """The `LogFile.whole` of a file that has nothing to send, which spares reading or unpacking it."""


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
    """A source stores it as two texts: its `position`, which each batch moves, and its larger `state`."""

    marks: tuple[Mark, ...] = ()
    """One for each file of the log. The last is the one that moved last."""
    header: bytes = b""
    """The header to use for a file that has none, as after a truncation."""
    schema: Mapping[str, str] = {}
    """What has been decided about the log's lines, so that they are read alike after a rotation and a restart."""
    skipped: int = 0
    is_cut: bool = False
    """Whether a truncation has cut a line in two, so that the live file begins with the second half."""
    pushed: Pushed | None = None
    """None once a follower has moved the position."""
    since: int | None = None
    """Set if rotated files may lack marks, as after a push of the whole file or by release 0.1.0.

    Those that had their last change by this time, in nanoseconds, are then marked as sent.
    """

    @classmethod
    def from_texts(cls, text: str, state: str) -> "Position":
        """Raise `ValueError` if the texts are not a file's position."""
        try:
            fields = json.loads(text)
            marks = (json.loads(state) if "others" in fields else []) + fields["files"]
            header, schema = (
                zlib.decompress(base64.b64decode(fields[name])) if name in fields else b""
                for name in ("header", "schema")
            )
            return cls(
                tuple(Mark(*mark) for mark in marks),
                header,
                json.loads(schema or "{}"),
                fields.get("skipped", 0),
                fields.get("is_cut", False),
                Pushed.from_json(fields["pushed"]) if "pushed" in fields else None,
                fields.get("since"),
            )
        except (KeyError, TypeError, zlib.error) as error:
            raise ValueError(error) from None

    def to_texts(self, others: Sequence[Mark] | None = None) -> tuple[str, str]:
        """Return the position and the state, which has the `others`: by default, all marks but the last.

        If the position is too long, the schema is left out, and then the header.
        """
        others = self.marks[:-1] if others is None else others
        state, in_state = _compact(others) if others else "", set(others)
        fields: dict[str, object] = {"files": [mark for mark in self.marks if mark not in in_state]}
        optional = {"others": state and digest(state.encode()), "skipped": self.skipped, "is_cut": self.is_cut}
        fields |= {name: value for name, value in (optional | {"pushed": self.pushed}).items() if value}
        fields |= {} if self.since is None else {"since": self.since}
        parts = {"header": self.header, "schema": self.schema and json.dumps(self.schema).encode()}
        packed = [(name, base64.b64encode(zlib.compress(part, 9)).decode()) for name, part in parts.items() if part]
        texts = [_compact(fields | dict(packed[:count])) for count in (2, 1, 0)]
        return next((text for text in texts if len(text) <= MAX_TEXT_LENGTH), texts[-1]), state

    def with_mark(self, old: Mark | None, new: Mark) -> "Position":
        """Return the position with `new` in place of `old`. With no `old`, a file that has long gone is forgotten."""
        gone = [mark for mark in self.marks if mark.is_gone]
        old = old or (gone[0] if len(gone) >= REMEMBERED else None)
        return self._replace(marks=(*(mark for mark in self.marks if mark is not old), new))


def _compact(value: object) -> str:
    return json.dumps(value, separators=(",", ":"))
