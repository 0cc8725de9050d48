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

# A flush comes early once the buffered windows exceed both the size of this many sketches and this many bytes.
MAX_SKETCHES, MIN_BUFFER_BYTES = 8, 1 << 24


class Edge:
    """Sketches updates at the sender. They are durable only once a flush has posted them. Any thread may use it.

    An update with no time of its own gets the time of the call that added it.
    """

    def __init__(self, target: Target, every: float) -> None:
        if not every > 0:
            raise InvalidInput(f"every must be a number of seconds above 0, not {every!r}")
        self._target, self._every, self._windowing = target, every, windowing_of(target.info())
        self._buffer = Parts(target.spec, target.description.get("max_entries"))
        self._in_flight: tuple[Parts, str] | None = None  # kept with its key until it is acknowledged
        self._updating, self._flushing, self._closed = threading.Lock(), threading.Lock(), threading.Event()
        self._timer = threading.Thread(target=self._flush_periodically, daemon=True)

    def update(self, rows: Any, cols: Any = None, deltas: Any = None, *, time: Any = None, **read_as: Any) -> None:
        """Add updates as `RemoteMatrix.update` does."""
        sender = Sender(self._target, time, read_as)
        self._add(sender.updates(rows, cols, deltas), sender.options.time)

    def append_rows(self, rows: Any, sign: int = 1, *, time: Any = None, **read_as: Any) -> None:
        """Add rows as `RemoteMatrix.append_rows` does."""
        sender = Sender(self._target, time, read_as)
        self._add(sender.rows(rows, sign), sender.options.time)

    def _add(self, batches: Iterable[Batch], time: int | None) -> None:
        """Add all the batches, or none. Once adding has begun, a flush that fails is only logged."""
        arrival, reachable = int(clock.time()) if time is None else time, True
        if self._is_full:
            self.flush()
        for batch in batches:
            for part in by_window(indexed(batch), self._windowing, arrival):
                with self._updating:
                    self._buffer.absorb([part])
                if reachable and self._is_full:
                    reachable = self._flush_if_possible()

    @property
    def _is_full(self) -> bool:
        return self._buffer.nbytes > max(MAX_SKETCHES * state_bytes(self._buffer.spec), MIN_BUFFER_BYTES)

    def flush(self) -> None:
        """Post all that has been added. If it fails, nothing is lost: the next flush tries again."""
        with self._flushing:
            self._post()
            with self._updating:
                if any(self._buffer.values()):
                    self._in_flight = self._buffer, uuid.uuid4().hex
                    self._buffer = Parts(self._buffer.spec, self._buffer.limit)
            self._post()

    def _post(self) -> None:
        if self._in_flight:
            sent = self._target.send(posts_of_parts(self._in_flight[0], self._windowing), key=self._in_flight[1])
            self._in_flight = None
            if sent.note:
                logger.warning("%s", sent.note)

    def _flush_if_possible(self) -> bool:
        try:
            self.flush()
        except SchattenError as error:
            logger.warning("could not post the sketch of %s, and will try again: %s", self._target.name, error)
            return False
        return True

    def _flush_periodically(self) -> None:
        while not self._closed.wait(min(self._every, threading.TIMEOUT_MAX)):
            self._flush_if_possible()

    def __enter__(self) -> Self:
        self._timer.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        self._timer.join()
        self.flush()
