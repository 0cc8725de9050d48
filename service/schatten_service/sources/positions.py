"""The position of a source that posts its own batches."""

from collections.abc import Mapping
from typing import NamedTuple

from schatten_service.store.metadata import POSITION, REMOVED, REPORT, STATE, TOPIC, Change, Metadata
from schatten_sketches.errors import Conflict, InvalidInput, Misplaced, shown

MAX_SOURCES = 100_000  # of one matrix. Each file that is pushed to it is one
LONGEST = 1000  # bytes of a name or a position
LONGEST_STATE, ALL_STATES = 1 << 21, 1 << 26  # characters of one source's state, and of a matrix's together
MAX_REMOVED = 100  # sources that were removed while their reader ran, and from whose position it may go on
PARAMETERS = ("source", "from", "to")


class Move(NamedTuple):
    """What one request does to its source's position."""

    source: str
    start: str
    end: str
    state: str | None = None
    """What else the reader stores beside the position, or None if that stays."""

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
        return cls.checked(query["source"], query["from"], query["to"])

    @classmethod
    def checked(cls, source: str, start: str, end: str, state: str | None = None) -> "Move":
        for name, size in (("from", len(start.encode())), ("to", len(end.encode()))):
            if size > LONGEST:
                raise InvalidInput(f"{name} has {size:,} bytes, past a position's limit of {LONGEST:,}")
        return cls(source_name(source), start, end, state)

    def changes(self, metadata: Metadata) -> list[Change]:
        """Return the changes to a matrix's metadata, or refuse the move."""
        if TOPIC + self.source in metadata.values:
            raise Conflict(f"the source {shown(self.source)} reads a topic, and takes no batches: choose another name")
        values, name = metadata.values, self.source
        position, state, removed = (values.get(prefix + name) for prefix in (POSITION, STATE, REMOVED))
        goes_on = removed is not None and removed["position"] == self.start
        if (position or "") != self.start and not goes_on:
            raise Misplaced(
                f"the source {shown(name)} is at {shown(position or '')}, not {shown(self.start)}", position or ""
            )
        if position is None:
            require_room(metadata)
        after = (removed["state"] if removed and goes_on else state) if self.state is None else self.state or None
        if after and after != state:
            _require_room_for_state(metadata, len(after) - len(state or ""))
        others = (Change(STATE + name, state, after), Change(REMOVED + name, removed, None))
        changes = [Change(POSITION + name, position, self.end), Change(TOPIC + name, None, None)]
        return changes + [change for change in others if change.before != change.after]

    def is_done(self, metadata: Metadata) -> bool:
        """Return whether the source is where this move would leave it, as after a reply that was lost."""
        position, state = (metadata.values.get(prefix + self.source) for prefix in (POSITION, STATE))
        return position == self.end and self.state in (None, state or "")


def removal(metadata: Metadata, name: str) -> list[Change]:
    """Return the changes that remove a source. A reader that still runs can go on from its position."""
    position, state, report = (metadata.values.get(prefix + name) for prefix in (POSITION, STATE, REPORT))
    changes = [
        Change(POSITION + name, position, None),
        Change(STATE + name, state, None),
        Change(REPORT + name, report, None),
    ]
    if report and report["is_following"]:
        oldest = list(metadata.named(REMOVED).items())[: 1 - MAX_REMOVED]
        changes += [Change(REMOVED + other, trace, None) for other, trace in oldest]
        changes.append(Change(REMOVED + name, None, {"position": position, "state": state}))
    return changes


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


def _require_room_for_state(metadata: Metadata, growth: int) -> None:
    if growth > 0 and growth + sum(map(len, metadata.named(STATE).values())) > ALL_STATES:
        raise InvalidInput(f"the states of a matrix's sources may have {ALL_STATES:,} characters: delete old sources")
