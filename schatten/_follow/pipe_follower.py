"""Sends the lines of a pipe as they come, one step at a time. A step that fails can be retried."""

import os
import select
import time
import uuid

from schatten._client.target import Post, Sent
from schatten._follow.opening import Opening, require_lines
from schatten._follow.sending import LineSender, SplitBatch
from schatten_readers.inputs import errors_prefixed
from schatten_readers.source import BLOCK
from schatten_readers.text import MAX_LINE

GATHER_SECONDS = 0.2  # for which lines are gathered into one batch


class PipeFollower:
    """Follows a pipe, which has no position as it cannot be reread. Idempotency keys make each batch count once."""

    def __init__(self, name: str, sender: LineSender) -> None:
        self.name, self.sender = "<stdin>" if name == "-" else name, sender
        with errors_prefixed(name):
            self._pipe = os.dup(0) if name == "-" else os.open(name, os.O_RDONLY)
        self._unsent, self._lines, self._is_closed = b"", 0, False
        self._is_skipping = False
        """Whether the rest of an overlong line is still to come."""
        self._opening: Opening | None = None
        self._batch: tuple[bytes, str] | None = None
        """The lines in flight, with their idempotency key."""
        self._size = BLOCK

    @property
    def lag(self) -> int:
        return len(self._unsent)

    @property
    def has_ended(self) -> bool:
        return self._is_closed and not self._unsent

    def step(self) -> bool:
        if not self._batch:
            self._gather()
            end = self._unsent.rfind(b"\n", 0, self._size) + 1 or self._unsent.find(b"\n") + 1
            if not end:
                return False
            with errors_prefixed(self.name):
                self._opening = self._opening or self.sender.opening(self._unsent[: self._unsent.rfind(b"\n") + 1])
            if not self._opening:
                self._unsent = b"" if self._is_closed else self._unsent
                return False
            self._batch = self._unsent[:end], uuid.uuid4().hex
        assert self._opening
        data, key = self._batch

        def deliver(post: Post, opening: Opening, skipped: int) -> Sent:
            return self.sender.destination.target.send([post], key)

        try:
            self._opening = self.sender.send(data, self._opening, self.name, self._lines, deliver)
        except SplitBatch:
            self._size, self._batch = max(len(data) // 4, 1), None
            return True
        self._size = min(2 * self._size, BLOCK)
        self._unsent, self._lines, self._batch = self._unsent[len(data) :], self._lines + data.count(b"\n"), None
        return True

    def _gather(self) -> None:
        deadline, parts, size = time.monotonic() + GATHER_SECONDS, [self._unsent], len(self._unsent)
        room = BLOCK if b"\n" in self._unsent and self._opening else size + BLOCK
        while not self._is_closed and size < room:
            left = deadline - time.monotonic()
            if left <= 0 or not select.select([self._pipe], [], [], left)[0]:
                break
            more = os.read(self._pipe, BLOCK)
            self._is_closed = not more
            if self._is_skipping:
                _, end, rest = more.partition(b"\n")
                more, self._is_skipping = end + rest, not end
            parts.append(more)
            size += len(more)
        self._unsent = b"".join(parts)
        if self._is_closed and self._unsent and not self._unsent.endswith(b"\n"):
            self._unsent += b"\n"
        start = self._unsent.rfind(b"\n") + 1
        if len(self._unsent) - start >= MAX_LINE:
            with errors_prefixed(self.name):
                require_lines(self._unsent)
            self.sender.skip_overlong(self.name, self._lines + self._unsent.count(b"\n") + 1)
            self._unsent, self._is_skipping = self._unsent[:start], True

    def close(self) -> None:
        os.close(self._pipe)
