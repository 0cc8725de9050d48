"""Takes the lease when it is free, or finds out who has it."""

import time

from schatten_service.store.election import Election, Leader
from schatten_service.store.postgres import schema
from schatten_service.store.postgres.connection import Address, Connection
from schatten_service.store.postgres.lease import Lease
from schatten_service.store.postgres.store import SharedStore
from schatten_service.store.store import Store
from schatten_sketches.errors import InvalidInput, SchattenError, Unavailable

RETRY = 0.25  # seconds between two tries to connect at the start


class ByLease(Election):
    def __init__(self, url: str, patience: float, must_exist: bool) -> None:
        """Connect, and create the tables. A server that is down is waited for, but one that refuses us is not."""
        super().__init__()
        self._address = address = Address(url)
        deadline = time.monotonic() + patience
        while not address.is_up() and time.monotonic() < deadline:
            time.sleep(RETRY)
        self._connection: Connection | None = Connection(address, "election")
        try:
            if not schema.exists(self._connection):
                if must_exist:
                    raise InvalidInput(f"{address.name} holds no service")
                schema.create(self._connection)
            schema.require_known(self._connection, address.name)
        except SchattenError:
            self.close()
            raise

    def campaign(self, url: str) -> Store | Leader:
        connection = self._connection = self._connection or Connection(self._address, "election")
        try:
            with connection.promptly():
                schema.require_known(connection, self._address.name)
                lease = Lease.taken(self._address, connection, self.holder, url)
                leaders = [] if lease else connection.execute("SELECT holder, url FROM lease")
        except Unavailable:
            self.close()
            raise
        if lease is None:
            return Leader(*leaders[0])
        self._connection = None  # the lease renews itself on it
        return SharedStore(lease)

    def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection:
            connection.abort()
            connection.close()
