"""`schatten backup`: the copier's runs, and the service as it reads it over HTTP."""

import signal
import sys
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path

from schatten._cli.terminal import harmless
from schatten._client.http import Session
from service.backup.copy import Copied, Copy
from service.backup.manifest import Manifest
from service.store.formats import FORMAT
from sketches.errors import Conflict, Damaged, Forbidden, NotFound, SchattenError, Unauthorized, Unavailable, printable
from sketches.timeline.times import written

LEAST_PAUSE = 0.1  # seconds between two runs, in which `serve` can take the directory
RETRY = 5.0  # the most seconds after a run that has failed
_PASSING = (Unavailable, Damaged, NotFound)
"""The failures that may pass. Any other is a refusal, and ends the copier."""


class _Service:
    def __init__(self, session: Session) -> None:
        self._session = session

    def require_compatible(self) -> None:
        try:
            found = self._session.request("GET", "/v1/backup").json()["format"]
        except (SchattenError, ValueError, KeyError, TypeError) as error:
            if isinstance(error, Unavailable | Unauthorized | Forbidden):
                raise
            found = None
        if found != FORMAT:
            raise Conflict(f"{self._session.url} is not a service of this release: install the same one on both sides")

    def begin(self, cursor: str) -> Manifest:
        self.require_compatible()
        return Manifest(**self._session.request("POST", "/v1/backup", params={"cursor": cursor}).json())

    def read(self, snapshot: str, file: str, start: int, size: int) -> bytes:
        stretch = {"start": start, "size": size}
        return self._session.request("GET", f"/v1/backup/{snapshot}/files/{file}", params=stretch).content

    def pages(self, snapshot: str, pages: Sequence[int]) -> bytes:
        return self._session.request("POST", f"/v1/backup/{snapshot}/pages", json=pages).content

    def end(self, snapshot: str, copied: bool) -> None:
        self._session.request("DELETE", f"/v1/backup/{snapshot}", params={"copied": copied})


def copy_once(session: Session, folder: Path) -> None:
    (service := _Service(session)).require_compatible()  # before anything is made
    with closing(Copy(folder)) as copy:
        _report(folder, copy.update(service))


def keep_copying(session: Session, folder: Path, every: float) -> None:
    """Copy until a signal or a refusal comes. Only the first run, and each change between good and bad, is reported."""
    service, failure = _Service(session), ""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), closing(Copy(folder)) as copy:
        is_news = True
        while True:
            started = time.monotonic()
            try:
                copied = copy.update(service)
            except _PASSING as error:
                if str(error) != failure:
                    print(harmless(f"{error}\n{folder} is as it was; trying again"), file=sys.stderr, flush=True)
                failure, is_news = str(error), True
            else:
                if is_news:
                    _report(folder, copied)
                failure, is_news = "", False
            interval = min(every, RETRY) if failure else every
            time.sleep(max(started + interval - time.monotonic(), LEAST_PAUSE))


def _report(folder: Path, copied: Copied) -> None:
    instant, megabytes = written(int(copied.time)), copied.bytes / 1e6
    print(printable(f"{folder} holds the service as it was at {instant}; {megabytes:,.2f} MB were copied"), flush=True)
