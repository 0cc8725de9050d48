"""How far a log has been sent, as the text that the service stores. Later releases must be able to read it."""

import base64
import json
import zlib
from typing import NamedTuple

import xxhash

HEAD, TAIL = 1024, 256  # bytes at the start of a file and before its offset, by which it is known again
FEWEST_MARKS, MOST_MARKS = 3, 8  # the first, if a long header needs the room
LONGEST, MARK_BYTES = 1000, 90  # the service's limit on the text, and the most that a mark takes of it


def digest(data: bytes) -> str:
    return xxhash.xxh3_64_hexdigest(data)[:12]


class Mark(NamedTuple):
    """How far one file has been sent. It is known by its bytes: a copy has another inode, and inodes are reused."""

    inode: int
    offset: int = 0
    lines: int = 0
    head: str = digest(b"")
    tail: str = digest(b"")
    is_rotated: bool = False
    """It was read to its end after another file had taken its name."""


class Position(NamedTuple):
    marks: tuple[Mark, ...] = ()
    """The files that changed last, in the order in which they began. A writer may go on with a rotated one."""
    since: int = 0
    """The last change of a live or a new file that was read, in nanoseconds. An older one with no mark is not sent."""
    header: bytes = b""
    """It serves for a file that has none, as is so after a truncation."""

    @classmethod
    def from_text(cls, text: str) -> "Position":
        """Raise `ValueError` if something else has written it."""
        try:
            fields = json.loads(text)
            header = zlib.decompress(base64.b64decode(fields["header"])) if "header" in fields else b""
            return cls(tuple(Mark(*mark) for mark in fields["files"]), fields["since"], header)
        except (KeyError, TypeError, zlib.error) as error:
            raise ValueError(error) from None

    def to_text(self) -> str:
        """A header that is too long is left out."""
        fields: dict[str, object] = {"files": self.marks, "since": self.since}
        header = {"header": self._packed_header} if self.header else {}
        texts = (json.dumps(one, separators=(",", ":")) for one in (fields | header, fields))
        return next(text for text in texts if len(text) <= LONGEST)

    @property
    def _packed_header(self) -> str:
        return base64.b64encode(zlib.compress(self.header, 9)).decode()

    @property
    def room(self) -> int:
        """Return how many marks fit beside the header."""
        return min(max((LONGEST - len(self._packed_header)) // MARK_BYTES - 1, FEWEST_MARKS), MOST_MARKS)

    def with_mark(self, old: Mark | None, new: Mark | None) -> "Position":
        """Replace a mark, add one, or take one away."""
        marks = [new if mark is old else mark for mark in self.marks] if old else [*self.marks, new]
        return self._replace(marks=tuple(mark for mark in marks if mark))
