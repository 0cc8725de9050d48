"""Sketching at the sender, so that its traffic does not depend on its rate of updates."""

import logging
import threading
import uuid
from typing import Any, Self, Unpack

from schatten._client import RemoteMatrix
from schatten._inputs import ReadAs
from schatten._sketch import Sketch
from sketches.errors import InvalidInput, SchattenError

logger = logging.getLogger(__name__)


class Edge:
    """From `RemoteMatrix.edge`. Updates are durable only once a flush has posted them. Any thread may use it."""

    def __init__(self, matrix: RemoteMatrix, every: float) -> None:
        if not every > 0:
            raise InvalidInput(f"every must be a number of seconds above 0, not {every!r}")
        self._matrix, self._every = matrix, every
        self._filling = Sketch(**matrix.spec)
        self._leaving: tuple[Sketch, str] | None = None  # kept with its key until it is acknowledged
        self._updating, self._flushing, self._closed = threading.Lock(), threading.Lock(), threading.Event()
        self._timer = threading.Thread(target=self._flush_in_time, daemon=True)

    def update(self, rows: Any, cols: Any = None, deltas: Any = None, **read_as: Unpack[ReadAs]) -> None:
        """As `Sketch.update`."""
        with self._updating:
            self._filling.update(rows, cols, deltas, **read_as)

    def append_rows(self, rows: Any, sign: int = 1, **read_as: Unpack[ReadAs]) -> None:
        """As `Sketch.append_rows`."""
        with self._updating:
            self._filling.append_rows(rows, sign, **read_as)

    def flush(self) -> None:
        """Posts all that has been added. If it fails, nothing is lost: the next flush tries again."""
        with self._flushing:
            self._post()
            with self._updating:
                if self._filling.updates:
                    self._leaving, self._filling = (self._filling, uuid.uuid4().hex), Sketch(**self._filling.spec)
            self._post()

    def _post(self) -> None:
        if self._leaving:
            self._matrix.merge(self._leaving[0], key=self._leaving[1])
            self._leaving = None

    def _flush_in_time(self) -> None:
        while not self._closed.wait(min(self._every, threading.TIMEOUT_MAX)):
            try:
                self.flush()
            except SchattenError as error:
                logger.warning("could not post the sketch of %s, and will try again: %s", self._matrix.name, error)

    def __enter__(self) -> Self:
        self._timer.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        self._timer.join()
        self.flush()
