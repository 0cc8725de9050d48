"""Sketching at the sender, so that its traffic does not depend on its rate of updates."""

import logging
import threading
import time as clock
import uuid
from collections.abc import Iterable
from typing import Any, Self

from schatten._client.sending import Sender, windowing_of
from schatten._client.target import Target
from schatten._client.wire import posts_of_parts
from schatten_readers.decode.keys import indexed
from schatten_sketches.batch import Batch
from schatten_sketches.errors import InvalidInput, SchattenError
from schatten_sketches.state import state_bytes
from schatten_sketches.timeline.windows import Parts, by_window

logger = logging.getLogger(__name__)

MOST_SKETCHES, LEAST_ROOM = 8, 1 << 24  # the windows may take the room of so many, or so many bytes, between flushes


class Edge:
    """Sketches updates at the sender. They are durable only once a flush has posted them. Any thread may use it.

    An update with no time of its own has that of the call which brought it.
    """

    def __init__(self, target: Target, every: float) -> None:
        if not every > 0:
            raise InvalidInput(f"every must be a number of seconds above 0, not {every!r}")
        self._target, self._every, self._windowing = target, every, windowing_of(target.info())
        self._filling = Parts(target.spec, target.description.get("max_entries"))
        self._leaving: tuple[Parts, str] | None = None  # kept with its key until it is acknowledged
        self._updating, self._flushing, self._closed = threading.Lock(), threading.Lock(), threading.Event()
        self._timer = threading.Thread(target=self._flush_in_time, daemon=True)

    def update(self, rows: Any, cols: Any = None, deltas: Any = None, *, time: Any = None, **read_as: Any) -> None:
        """Add updates as `RemoteMatrix.update` does."""
        sender = Sender(self._target, time, read_as)
        self._add(sender.updates(rows, cols, deltas), sender.options.time)

    def append_rows(self, rows: Any, sign: int = 1, *, time: Any = None, **read_as: Any) -> None:
        """Add rows as `RemoteMatrix.append_rows` does."""
        sender = Sender(self._target, time, read_as)
        self._add(sender.rows(rows, sign), sender.options.time)

    def _add(self, batches: Iterable[Batch], time: int | None) -> None:
        """It fails wholly or not at all: once it has begun to add, it only tries to make room."""
        arrival, reachable = int(clock.time()) if time is None else time, True
        if self._is_full:
            self.flush()
        for batch in batches:
            for part in by_window(indexed(batch), self._windowing, arrival):
                with self._updating:
                    self._filling.absorb([part])
                if reachable and self._is_full:
                    reachable = self._flush_if_possible()

    @property
    def _is_full(self) -> bool:
        return self._filling.nbytes > max(MOST_SKETCHES * state_bytes(self._filling.spec), LEAST_ROOM)

    def flush(self) -> None:
        """Post all that has been added. If it fails, nothing is lost: the next flush tries again."""
        with self._flushing:
            self._post()
            with self._updating:
                if any(self._filling.values()):
                    self._leaving = self._filling, uuid.uuid4().hex
                    self._filling = Parts(self._filling.spec, self._filling.limit)
            self._post()

    def _post(self) -> None:
        if self._leaving:
            sent = self._target.send(posts_of_parts(self._leaving[0], self._windowing), key=self._leaving[1])
            self._leaving = None
            if sent.note:
                logger.warning("%s", sent.note)

    def _flush_if_possible(self) -> bool:
        try:
            self.flush()
        except SchattenError as error:
            logger.warning("could not post the sketch of %s, and will try again: %s", self._target.name, error)
            return False
        return True

    def _flush_in_time(self) -> None:
        while not self._closed.wait(min(self._every, threading.TIMEOUT_MAX)):
            self._flush_if_possible()

    def __enter__(self) -> Self:
        self._timer.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        self._timer.join()
        self.flush()
