"""`schatten backup`: the copier's runs, and the service as it reads it over HTTP."""

import os
import signal
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from schatten._cli.terminal import say
from schatten._client.http import Session
from schatten_service.backup.copy import Copied, Copy
from schatten_service.backup.manifest import Manifest
from schatten_service.store.formats import FORMAT
from schatten_service.store.locks import is_wanted
from schatten_sketches.errors import (
    Conflict,
    Forbidden,
    InvalidInput,
    SchattenError,
    Unauthorized,
    Unavailable,
    printable,
)
from schatten_sketches.timeline.times import written

LEAST_PAUSE = 0.1  # seconds between two runs
RETRY = 5.0  # the most seconds after a run that has failed
WATCH = 0.2  # seconds between two looks at whether `serve` wants the directory
_REFUSALS = (Conflict, Forbidden, InvalidInput, Unauthorized)
"""These end a copier. Any other failure may pass."""


class _Service:
    def __init__(self, session: Session) -> None:
        self._session = session

    def require_compatible(self) -> None:
        try:
            found = self._session.request("GET", "/v1/backup").json()["format"]
        except (ValueError, KeyError, TypeError):
            raise Unavailable(f"what answers at {self._session.url} is not Schatten") from None
        if found != FORMAT:
            raise Conflict(f"{self._session.url} is not a service of this release: install the same one on both sides")

    def begin(self, cursor: str) -> Manifest:
        return Manifest(**self._session.request("POST", "/v1/backup", params={"cursor": cursor}).json())

    def read(self, snapshot: str, file: str, start: int, size: int) -> bytes:
        stretch = {"start": start, "size": size}
        return self._session.request("GET", f"/v1/backup/{snapshot}/files/{file}", params=stretch).content

    def pages(self, snapshot: str, pages: Sequence[int]) -> bytes:
        return self._session.request("POST", f"/v1/backup/{snapshot}/pages", json=pages).content

    def end(self, snapshot: str, copied: bool) -> None:
        self._session.request("DELETE", f"/v1/backup/{snapshot}", params={"copied": copied})


class Copier:
    def __init__(self, session: Session, folder: Path) -> None:
        self._service, self._folder = _Service(session), folder
        self._copy: Copy | None = None

    def once(self) -> None:
        _report(self._folder, self._run())

    def for_ever(self, every: float) -> None:
        """Copy until a signal or a refusal comes. Only the first run, and a change between good and bad, is told."""
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        failure, is_news = "", True
        with suppress(KeyboardInterrupt):
            while True:
                started = time.monotonic()
                try:
                    copied = self._run()
                except _REFUSALS:
                    raise
                except SchattenError as error:
                    if str(error) != failure:
                        say(f"{error}\n{self._folder} is as it was; trying again")
                    failure, is_news = str(error), True
                else:
                    if is_news:
                        _report(self._folder, copied)
                    failure, is_news = "", False
                interval = min(every, RETRY) if failure else every
                time.sleep(max(started + interval - time.monotonic(), LEAST_PAUSE))

    def _run(self) -> Copied:
        self._service.require_compatible()  # before anything is made
        if not self._copy:
            self._copy = Copy(self._folder)
            threading.Thread(target=self._give_way, daemon=True).start()
        return self._copy.update(self._service)

    def _give_way(self) -> None:
        """A run may be waiting for a service that is dead. The copy is whole wherever it stops, so it stops at once."""
        while not is_wanted(self._folder):
            time.sleep(WATCH)
        say(f"schatten: a service is starting on {self._folder}, so it is no longer a backup")
        os._exit(1)


def _report(folder: Path, copied: Copied) -> None:
    instant, megabytes = written(int(copied.time)), copied.bytes / 1e6
    print(printable(f"{folder} holds the service as it was at {instant}; {megabytes:,.2f} MB were copied"), flush=True)
