"""A notice, and the message that one or many of them become."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from schatten_sketches.errors import printable

# Apprise escapes HTML, Markdown and Slack's markup. Some chats still find mentions and masked links in plain text.
_MARKUP = re.compile(r"(?<!\w)@|@(?=everyone|here)|\](?=\()|<(?=[@#!])")
_INVISIBLE_BREAK = "\u200b"


class Notice(NamedTuple):
    subject: str
    """The same for the beginning of an incident or a trouble as for its end."""
    is_end: bool
    title: str
    lines: list[str]
    """The first says the most."""
    place: str = ""
    """Where the dashboard shows it."""


class Message(NamedTuple):
    subject: str
    is_end: bool
    title: str
    body: str


def clipped(text: str, length: int) -> str:
    return text if len(text) <= length else text[: max(length - 1, 0)] + "…"


def _as_text(line: str) -> str:
    return _MARKUP.sub(rf"\g<0>{_INVISIBLE_BREAK}", printable(line))


def message_of(notices: Sequence[Notice], base: str, room: int) -> Message:
    """Return one notice, or a digest of several, in about `room` characters. The link is never cut."""
    first, count = notices[0], len(notices)
    if count == 1:
        title, link = _as_text(first.title), f"{base}/{first.place}"
        text = clipped("\n".join(map(_as_text, first.lines)), room - len(title) - len(link) - 4)
        return Message(first.subject, first.is_end, title, f"{text}\n{link}")

    ends = sum(notice.is_end for notice in notices)
    title = ", ".join(f"{n:,} {word}" for n, word in ((count - ends, "opened"), (ends, "resolved")) if n)
    title, lines = f"Schatten: {title}", list[str]()
    room -= len(title) + len(base) + len(f"And {count:,} more") + 6
    has_ended = {notice.subject: notice.is_end for notice in notices}
    for notice in sorted(notices, key=lambda one: has_ended[one.subject]):
        line = _as_text(notice.title if notice.is_end else f"{notice.title}: {notice.lines[0]}")
        line += f" {base}/{notice.place}" * bool(notice.place and not notice.is_end)
        room -= len(line) + 1
        if room < 0:
            lines.append(f"And {count - len(lines):,} more")
            break
        lines.append(line)
    return Message(f"digest/{first.subject}", ends == count, title, "\n".join([*lines, f"{base}/"]))
