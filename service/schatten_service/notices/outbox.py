"""The notices that some receiver has not taken yet. They are stored with the change that they tell of.

A notice lists the receivers that have taken it, and is deleted once all have. So a URL that is corrected gets what
the wrong one missed. Each receiver has its own task, and a slow one holds up nothing.
"""

import asyncio
import json
import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from itertools import count, islice
from typing import NamedTuple

from schatten_service.notices.notice import Message, Notice, message_of
from schatten_service.notices.receivers import Receiver
from schatten_service.store.alerts import AlertTables, Changes
from schatten_service.store.errors import use_store
from schatten_sketches.errors import SchattenError

logger = logging.getLogger(__name__)

MAX_NOTICES = 10_000  # that wait. Past it, the oldest are dropped
QUIET, LONGEST_GATHERING = 2.0, 10.0  # seconds with no new notice after which they are sent, and the longest wait
STORM = 3  # more notices than this at once become a digest
BURST, BURST_SECONDS = 6, 60.0  # after so many messages to a receiver in this time, further notices wait
FIRST_RETRY, LONGEST_RETRY = 2.0, 300.0  # seconds


class _Waiting(NamedTuple):
    notice: Notice
    taken_by: frozenset[str] = frozenset()

    @classmethod
    def from_json(cls, text: str) -> "_Waiting":
        notice, taken_by = json.loads(text)
        return cls(Notice(*notice), frozenset(taken_by))

    def to_json(self) -> str:
        return json.dumps([self.notice, sorted(self.taken_by)])


class Outbox:
    def __init__(self, tables: AlertTables, receivers: Sequence[Receiver], base: str) -> None:
        """`base` is the dashboard's URL."""
        self.receivers, self._tables, self._base = receivers, tables, base
        self._waiting = {name: _Waiting.from_json(body) for name, body in tables.all_of("notices").items()}
        self._numbers = count(max(map(int, self._waiting), default=0) + 1)
        self._writing, self._posted_at = asyncio.Lock(), 0.0
        self._has_work = {receiver: asyncio.Event() for receiver in receivers}
        self._sending = {receiver: asyncio.Lock() for receiver in receivers}
        self.failures: dict[str, str] = {}
        """Why each receiver that is failing did not take its last message."""

    def __len__(self) -> int:
        return len(self._waiting)

    async def post(self, notices: Sequence[Notice], changes: Changes) -> None:
        """Store some changes, and in the same transaction the notices that tell of them."""
        async with self._writing:
            new = {f"{next(self._numbers):016}": _Waiting(one) for one in notices[-MAX_NOTICES:] if self.receivers}
            dropped = list(islice(self._waiting, max(len(self._waiting) + len(new) - MAX_NOTICES, 0)))
            await self._commit(changes, dict.fromkeys(dropped) | new)
            self._adopt(dict.fromkeys(dropped) | new)
        if dropped:
            logger.error("%d notices are dropped unsent, since %d are waiting", len(dropped), MAX_NOTICES)
        if new:
            self._posted_at = time.monotonic()
            for event in self._has_work.values():
                event.set()

    async def _commit(self, changes: Changes, notices: dict[str, _Waiting | None]) -> None:
        bodies = {name: one and one.to_json() for name, one in notices.items()}
        await use_store(self._tables.commit, changes._replace(notices=bodies))

    def _adopt(self, notices: dict[str, _Waiting | None]) -> None:
        self._waiting = {name: one for name, one in (self._waiting | notices).items() if one}

    async def deliver(self, receiver: Receiver, lapse: Callable[[], str | None]) -> None:
        """Send one receiver its notices, in order, until `lapse` says that another coordinator may be doing so."""
        sent_at, backoff = deque[float](maxlen=BURST), FIRST_RETRY
        await self._note_taken(receiver, [name for name, one in self._waiting.items() if receiver.id in one.taken_by])
        while True:
            while not self._due(receiver):
                self._has_work[receiver].clear()
                await self._has_work[receiver].wait()
            await self._gather(sent_at[0] + BURST_SECONDS if len(sent_at) == BURST else 0)
            for batch in _batches(self._due(receiver), receiver):
                if lapse():
                    return
                cause = await self._send(receiver, message_of(list(batch.values()), self._base, receiver.room))
                if cause:
                    logger.warning("%s did not take a notice, which is kept: %s", receiver.name, cause)
                    await asyncio.sleep(backoff)
                    backoff = min(2 * backoff, LONGEST_RETRY)
                    break
                sent_at.append(time.monotonic())
                backoff = FIRST_RETRY
                await self._note_taken(receiver, list(batch))

    def _due(self, receiver: Receiver) -> dict[str, Notice]:
        return {name: one.notice for name, one in self._waiting.items() if receiver.id not in one.taken_by}

    async def _gather(self, not_before: float) -> None:
        """Wait for the rest of a storm."""
        latest = time.monotonic() + LONGEST_GATHERING
        while (wait := max(min(self._posted_at + QUIET, latest), not_before) - time.monotonic()) > 0:
            await asyncio.sleep(wait)

    async def _note_taken(self, receiver: Receiver, names: list[str]) -> None:
        everyone = {one.id for one in self.receivers}
        async with self._writing:
            takers = {name: self._waiting[name].taken_by | {receiver.id} for name in names if name in self._waiting}
            after = {n: None if everyone <= by else self._waiting[n]._replace(taken_by=by) for n, by in takers.items()}
            self._adopt(after)
            with suppress(SchattenError):  # they are then sent once more after a restart
                if after:
                    await self._commit(Changes(), after)

    async def _send(self, receiver: Receiver, message: Message) -> str | None:
        """Send on a thread that nothing waits for, so that a receiver that hangs cannot delay a stop."""

        def send() -> None:
            cause: str | None = "Apprise has failed"
            with suppress(Exception):  # its text may quote the URL
                cause = receiver.send(message)
            result.set_result(cause)

        async with self._sending[receiver]:
            result = Future[str | None]()
            result.set_running_or_notify_cancel()
            threading.Thread(target=send, daemon=True).start()
            cause = await asyncio.wrap_future(result)
        self.failures = {name: x for name, x in (self.failures | {receiver.name: cause}).items() if x}
        return cause

    async def test(self) -> dict[str, str | None]:
        """Send every receiver a notice at once, and return why each did not take it, or None."""

        async def tried(receiver: Receiver) -> str | None:
            lines = ["This is how you will hear of incidents"]
            notice = Notice(f"test/{time.time()}", False, "A test of Schatten", lines)
            return await self._send(receiver, message_of([notice], self._base, receiver.room))

        causes = await asyncio.gather(*map(tried, self.receivers))
        return {receiver.name: cause for receiver, cause in zip(self.receivers, causes, strict=True)}


def _batches(due: dict[str, Notice], receiver: Receiver) -> list[dict[str, Notice]]:
    """Return the notices of each message."""
    apart = {name: one for name, one in due.items() if one.is_end and receiver.keeps_alerts}
    together = {name: one for name, one in due.items() if name not in apart}
    if len(together) > STORM:
        return [together, *({name: one} for name, one in apart.items())]
    return [{name: one} for name, one in due.items()]
