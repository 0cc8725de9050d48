"""A connection to the database, and errors that never show its password."""

import os
import re
import socket
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache
from itertools import count
from typing import Any

import psycopg
from psycopg import errors, pq
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from schatten_service.store.errors import damaged
from schatten_sketches.errors import InvalidInput, OutOfSpace, SchattenError, Unavailable, printable

TIMEOUT = 5  # seconds to connect, and for a statement that should take no time

# An @ or a / in a password would have libpq take a part of it for the host, and quote that in its errors.
_URL = re.compile(r"postgres(ql)?://([^@/?]*@)?[^@]*")
_DEFAULTS = {
    "connect_timeout": TIMEOUT,
    "keepalives_idle": 10,
    "tcp_user_timeout": 10_000,
    "target_session_attrs": "read-write",
}
# Whatever the role's defaults are, a commit is durable, and a session lasts. Every query looks rows up by a key, and
# the log swings between empty and large too quickly for the planner's statistics.
_SESSION = """
SELECT set_config(name, wanted, false) FROM pg_settings JOIN (VALUES
    ('search_path', 'schatten'), ('default_transaction_isolation', 'read committed'), ('synchronous_commit', 'on'),
    ('statement_timeout', '0'), ('transaction_timeout', '0'), ('idle_session_timeout', '0'), ('lock_timeout', '10s'),
    ('enable_seqscan', 'off'), ('jit', 'off')
) AS session (name, wanted) USING (name) WHERE name != 'synchronous_commit' OR setting = 'off'
"""


class Address:
    def __init__(self, url: str) -> None:
        try:
            given = conninfo_to_dict(url) if _URL.fullmatch(url) else None
        except (psycopg.Error, UnicodeError):  # its text may quote the password
            given = None
        if given is None:
            raise InvalidInput(
                "the store must be a URL such as postgresql://user:password@host:5432/database, with only libpq's "
                "parameters. In a password, write @ as %40, / as %2F, ? as %3F and % as %25"
            )
        self.conninfo = make_conninfo("", **(_DEFAULTS | given | {"client_encoding": "UTF8"}))  # type: ignore[arg-type]
        host = ":".join(str(given[part]) for part in ("host", "port") if part in given) or "localhost"
        self.name = printable(f"the database {given.get('dbname') or ''} at {host}".replace("  ", " "))

    def is_up(self) -> bool:
        """Say whether the server takes connections, though perhaps not ours."""
        return pq.PGconn.ping(self.conninfo.encode()) == pq.Ping.OK

    def failure(self, error: psycopg.Error) -> SchattenError:
        cause = printable(error.diag.message_primary or " ".join(str(error).partition("\n")[0].split()))
        if isinstance(error, errors.DiskFull):
            return OutOfSpace(f"the disk of {self.name} is full: free some space")
        if isinstance(error, errors.ReadOnlySqlTransaction):
            return Unavailable(f"{self.name} is read-only")
        if isinstance(error, errors.DataCorrupted | errors.IndexCorrupted):
            return damaged(self.name, cause)
        return Unavailable(f"{self.name} cannot be used ({cause})")


class Connection:
    """One thread at a time may use it, and any other may `abort` it."""

    def __init__(self, address: Address, purpose: str) -> None:
        self._address = address
        try:
            self._own = psycopg.connect(
                address.conninfo, autocommit=True, prepare_threshold=None, application_name=f"schatten {purpose}"
            )
        except psycopg.Error as error:
            raise address.failure(error) from None
        self._socket = socket.socket(fileno=os.dup(self._own.fileno()))  # libpq closes its own when it fails
        try:
            with self.promptly():
                self.run(_SESSION)
        except SchattenError:
            self.close()
            raise

    @property
    def is_lost(self) -> bool:
        return self._own.closed

    def execute(self, statement: str, parameters: Sequence[object] = ()) -> list[Any]:
        """Run a statement that has a `?` for each parameter, and return its rows."""
        try:
            with psycopg.RawCursor(self._own) as cursor:
                cursor.execute(_numbered(statement), parameters, binary=True)
                return [] if cursor.rownumber is None else cursor.fetchall()
        except psycopg.Error as error:
            raise self._address.failure(error) from None

    def run(self, script: str) -> None:
        """Send some statements in one message, so that the server needs nothing more from us to finish them."""
        try:
            self._own.execute(script.encode())
        except psycopg.Error as error:
            raise self._address.failure(error) from None

    @contextmanager
    def promptly(self) -> Iterator[None]:
        """Abort the calls in this context if they take long. A server that is frozen still keeps TCP alive."""
        timer = threading.Timer(TIMEOUT, self.abort)
        timer.start()
        try:
            yield
        finally:
            timer.cancel()

    def abort(self) -> None:
        """Make the present call fail at once, and all later ones."""
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        with self._own.lock:
            self._own.close()
        self._socket.close()


@lru_cache(maxsize=64)
def _numbered(statement: str) -> bytes:
    numbers = count(1)
    return re.sub(r"\?", lambda _: f"${next(numbers)}", statement).encode()
