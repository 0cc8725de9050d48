"""Sketching at the sender, so that its traffic does not depend on its rate of updates."""

import logging
import threading
import time as clock
import uuid
from collections.abc import Iterable
from itertools import chain, islice
from typing import Any, Self, Unpack

from schatten._inputs import ReadAs, batches_of, report, rows_of
from schatten._sending import Sender, windowing_of
from schatten._target import Target
from schatten._wire import posts_of_parts
from sketches.batch import Batch
from sketches.errors import InvalidInput, SchattenError
from sketches.readers.keys import indexed
from sketches.state import state_bytes
from sketches.timeline.windows import Parts

logger = logging.getLogger(__name__)

MOST_SKETCHES = 8  # whose room the windows may take between two calls, before they are flushed early


class Edge:
    """From `RemoteMatrix.edge`. Updates are durable only once a flush has posted them. Any thread may use it.

    An update with no time of its own has that of the call which brought it.
    """

    def __init__(self, target: Target, every: float) -> None:
        if not every > 0:
            raise InvalidInput(f"every must be a number of seconds above 0, not {every!r}")
        self._target, self._every, self._windowing = target, every, windowing_of(target.info())
        self._filling = Parts(target.spec)
        self._leaving: tuple[Parts, str] | None = None  # kept with its key until it is acknowledged
        self._updating, self._flushing, self._closed = threading.Lock(), threading.Lock(), threading.Event()
        self._timer = threading.Thread(target=self._flush_in_time, daemon=True)

    def update(
        self, rows: Any, cols: Any = None, deltas: Any = None, *, time: Any = None, **read_as: Unpack[ReadAs]
    ) -> None:
        """As `RemoteMatrix.update`."""
        sender = Sender(self._target, time, read_as)
        self._add(batches_of(rows, cols, deltas, sender.options), sender)

    def append_rows(self, rows: Any, sign: int = 1, *, time: Any = None, **read_as: Unpack[ReadAs]) -> None:
        """As `RemoteMatrix.append_rows`."""
        sender = Sender(self._target, time, read_as)
        self._add(rows_of(rows, sign, sender.options), sender)

    def _add(self, batches: Iterable[Batch], sender: Sender) -> None:
        now, timed = clock.time(), sender.timed(batches)
        arrival = int(now) if sender.options.time is None else sender.options.time
        if self._filling.nbytes > MOST_SKETCHES * state_bytes(self._filling.spec):
            self.flush()
        first = list(islice(timed, 2))
        with self._updating:
            parts = self._filling if len(first) < 2 else Parts(self._filling.spec)  # a later batch may yet be refused
            for batch in chain(first, timed):
                parts.add(indexed(batch), self._windowing, now, arrival)
                if self._windowing and len(parts) > self._windowing.keep:
                    parts.fold(self._windowing, now)
            if parts is not self._filling:
                self._filling.absorb(parts.items())
        report(sender.options.account)

    def flush(self) -> None:
        """Posts all that has been added. If it fails, nothing is lost: the next flush tries again."""
        with self._flushing:
            self._post()
            with self._updating:
                if any(self._filling.values()):
                    self._leaving, self._filling = (self._filling, uuid.uuid4().hex), Parts(self._filling.spec)
            self._post()

    def _post(self) -> None:
        if self._leaving:
            self._target.send(posts_of_parts(self._leaving[0], self._windowing), key=self._leaving[1])
            self._leaving = None

    def _flush_in_time(self) -> None:
        while not self._closed.wait(min(self._every, threading.TIMEOUT_MAX)):
            try:
                self.flush()
            except SchattenError as error:
                logger.warning("could not post the sketch of %s, and will try again: %s", self._target.name, error)

    def __enter__(self) -> Self:
        self._timer.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        self._timer.join()
        self.flush()
