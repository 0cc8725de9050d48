"""`schatten backup`: copies a service to a directory over HTTP, once or repeatedly."""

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
from schatten_service.store.directory.formats import FORMAT
from schatten_service.store.directory.locks import is_wanted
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

MIN_PAUSE = 0.1  # seconds between two runs
MAX_RETRY_PAUSE = 5.0  # seconds after a run that has failed
LOCK_POLL_SECONDS = 0.2  # between checks of whether `serve` wants the directory
_FATAL_ERRORS = (Conflict, Forbidden, InvalidInput, Unauthorized)
"""These errors stop the copier. Any other may be temporary, and is retried."""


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
        byte_range = {"start": start, "size": size}
        return self._session.request("GET", f"/v1/backup/{snapshot}/files/{file}", params=byte_range).content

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

    def forever(self, every: float) -> None:
        """Copy repeatedly, until a signal or a fatal error.

        Only the first run, each new failure and each recovery is reported.
        """
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        failure, should_report = "", True
        with suppress(KeyboardInterrupt):
            while True:
                started = time.monotonic()
                try:
                    copied = self._run()
                except _FATAL_ERRORS:
                    raise
                except SchattenError as error:
                    if str(error) != failure:
                        say(f"{error}\n{self._folder} is as it was; trying again")
                    failure, should_report = str(error), True
                else:
                    if should_report:
                        _report(self._folder, copied)
                    failure, should_report = "", False
                interval = min(every, MAX_RETRY_PAUSE) if failure else every
                time.sleep(max(started + interval - time.monotonic(), MIN_PAUSE))

    def _run(self) -> Copied:
        self._service.require_compatible()  # before the directory is created
        if not self._copy:
            self._copy = Copy(self._folder)
            threading.Thread(target=self._exit_when_service_starts, daemon=True).start()
        return self._copy.update(self._service)

    def _exit_when_service_starts(self) -> None:
        """Exit the process as soon as a service wants the directory.

        A run may be blocked on a dead service, so this does not wait for it. The copy is consistent wherever it stops.
        """
        while not is_wanted(self._folder):
            time.sleep(LOCK_POLL_SECONDS)
        say(f"schatten: a service is starting on {self._folder}, so it is no longer a backup")
        os._exit(1)


def _report(folder: Path, copied: Copied) -> None:
    instant, megabytes = written(int(copied.time)), copied.bytes / 1e6
    print(printable(f"{folder} holds the service as it was at {instant}; {megabytes:,.2f} MB were copied"), flush=True)
