"""The lease: a row with its holder, an epoch that each takeover raises, and an expiry by the database's clock.

A session lock would not do, since a frozen process keeps it. Writes are safe whatever any clock does, because each
checks the epoch as it commits. The expiry only decides who may answer.
"""

import threading
import time
from functools import partial

from schatten_service.store.postgres.connection import Address, Connection
from schatten_sketches.errors import SchattenError

SECONDS, RENEW_EVERY = 6.0, 1.0
MARGIN = 1.0  # seconds before the expiry at which its holder stops counting on it
RELEASE_WITHIN = 1.0  # seconds

_EXPIRY = "expires = clock_timestamp() + make_interval(secs => ?)"
# A former leader can commit nothing, but its open transactions would keep their locks.
_END_FORMER_TERMS = """
SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = current_database() AND usename = current_user
AND substring(application_name FROM '^schatten term ([0-9]+)$')::bigint < ?
"""

# Linux's monotonic clock stands still while the machine is suspended.
_now = partial(time.clock_gettime, getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


class Lease:
    """One term. When it ends, so does every call on its connections."""

    def __init__(self, address: Address, connection: Connection, epoch: int, asked_at: float) -> None:
        self.address, self.epoch, self._connections = address, epoch, [connection]
        self._sure_until = asked_at + SECONDS - MARGIN
        self._cause: str | None = None
        self._is_unwanted, self._has_ended = threading.Event(), threading.Event()
        for work in (partial(self._keep_renewing, connection), self._watch_the_clock):
            threading.Thread(target=work, name="schatten-lease", daemon=True).start()

    @classmethod
    def taken(cls, address: Address, connection: Connection, holder: str, url: str) -> "Lease | None":
        """Take the lease if it has expired, or is this holder's own from a term that it has ended."""
        asked_at = _now()
        won = connection.execute(
            f"UPDATE lease SET epoch = epoch + 1, holder = ?, url = ?, {_EXPIRY} "
            "WHERE expires < clock_timestamp() OR holder = ? RETURNING epoch",
            [holder, url, SECONDS, holder],
        )
        if not won:
            return None
        connection.execute(_END_FORMER_TERMS, won[0])
        return cls(address, connection, won[0][0], asked_at)

    @property
    def fenced_commit(self) -> str:
        """Return the end of a transaction. As one message, it leaves no moment in which we could freeze with a lock."""
        return f"SELECT require_epoch({self.epoch}); COMMIT"

    def connect(self) -> Connection:
        connection = Connection(self.address, f"term {self.epoch}")
        self._connections.append(connection)
        return connection

    def lapse(self) -> str | None:
        if _now() > self._sure_until:
            self.end(f"the lease in {self.address.name} could not be renewed in time")
        return self._cause

    def end(self, cause: str) -> None:
        self._cause = self._cause or cause
        if not self._has_ended.is_set():
            for connection in self._connections:
                connection.abort()
            self._has_ended.set()

    def _keep_renewing(self, connection: Connection) -> None:
        renewal = f"UPDATE lease SET {_EXPIRY} WHERE epoch = ? RETURNING epoch"
        cause = "another coordinator has become the leader"
        try:
            while not self._is_unwanted.wait(RENEW_EVERY):
                asked_at = _now()
                if not connection.execute(renewal, [SECONDS, self.epoch]):
                    return
                self._sure_until = asked_at + SECONDS - MARGIN
            connection.execute(renewal, [0.0, self.epoch])
        except SchattenError as error:
            cause = str(error)
        finally:
            self.end(cause)

    def _watch_the_clock(self) -> None:
        """End the term even if every other thread waits for a database that does not answer."""
        while not (self._has_ended.wait(self._sure_until - _now()) or self.lapse()):
            pass

    def close(self) -> None:
        """End the term, and if possible hand the lease back, so that the next leader need not wait."""
        self._cause = self._cause or "this coordinator is stopping"
        self._is_unwanted.set()
        self._has_ended.wait(RELEASE_WITHIN)
        self.end(self._cause)
        for connection in self._connections:
            connection.close()
