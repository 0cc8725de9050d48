"""The position of a source that posts its own batches."""

from collections.abc import Mapping
from typing import NamedTuple

from schatten_service.store.metadata import POSITION, TOPIC, Change, Metadata
from schatten_sketches.errors import Conflict, InvalidInput, Misplaced, shown

MAX_SOURCES = 100_000  # of one matrix. Each file that is pushed to it is one
LONGEST = 1000  # bytes of a name or a position
PARAMETERS = ("source", "from", "to")


class Move(NamedTuple):
    """What one batch does to its source's position."""

    source: str
    start: str
    end: str

    @classmethod
    def among(cls, query: Mapping[str, str]) -> "Move | None":
        """Return the move that a request's parameters ask for, or None if they name no source."""
        if not query.keys() & PARAMETERS:
            return None
        missing = [name for name in PARAMETERS if name not in query]
        if missing:
            raise InvalidInput(
                f"{missing[0]} is missing: give source, from and to together; a new source's from is empty"
            )
        for name in ("from", "to"):
            size = len(query[name].encode())
            if size > LONGEST:
                raise InvalidInput(f"{name} has {size:,} bytes, past a position's limit of {LONGEST:,}")
        return cls(source_name(query["source"]), query["from"], query["to"])

    def changes(self, metadata: Metadata) -> list[Change]:
        """Return the changes to a matrix's metadata, or refuse the move."""
        if TOPIC + self.source in metadata.values:
            raise Conflict(f"the source {shown(self.source)} reads a topic, and takes no batches: choose another name")
        position = metadata.values.get(POSITION + self.source)
        if (position or "") != self.start:
            cause = f"the source {shown(self.source)} is at {shown(position or '')}, not {shown(self.start)}"
            raise Misplaced(cause, position or "")
        if position is None:
            require_room(metadata)
        return [Change(POSITION + self.source, position, self.end), Change(TOPIC + self.source, None, None)]


def source_name(name: str) -> str:
    if not (name.isprintable() and 0 < len(name.encode()) <= LONGEST) or name in (".", ".."):
        raise InvalidInput(f"a source's name is printable text of 1 to {LONGEST:,} bytes, unlike {shown(name)}")
    return name


def require_room(metadata: Metadata) -> None:
    if (
        len(metadata.values) >= MAX_SOURCES
        and len(metadata.named(POSITION)) + len(metadata.named(TOPIC)) >= MAX_SOURCES
    ):
        raise InvalidInput(f"a matrix may have {MAX_SOURCES:,} sources: delete those that have ended")
