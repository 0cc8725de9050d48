"""A matrix as the coordinator knows it."""

import asyncio

from service.store.catalog import Entry
from sketches.estimators.estimator import Estimator
from sketches.state import State, state_bytes
from workers.ledger import Ledger


class Matrix:
    def __init__(self, entry: Entry, total: State) -> None:
        self.id, self.name, self.spec = entry.id, entry.name, entry.spec
        self.bytes = state_bytes(entry.spec)
        self.updates = total.updates
        self.saved = entry.version
        """The version of its checkpoint."""
        self.ledger = Ledger(entry.id, total, entry.version)
        self.estimating = asyncio.Lock()
        self.estimators: dict[bool, tuple[tuple[int, ...], Estimator]] = {}
        """The latest for the matrix, and for a difference, each with what it was made from."""

    @property
    def version(self) -> int:
        return self.ledger.version
