"""How a coordinator comes to have the store to itself."""

import secrets
from abc import ABC, abstractmethod
from typing import NamedTuple

from schatten_service.store.store import Store


class Leader(NamedTuple):
    holder: str
    url: str
    """It is empty if the holder is no coordinator, but a migration."""


class Election(ABC):
    """Its methods block."""

    def __init__(self) -> None:
        self.holder = secrets.token_hex(8)
        """Identifies this process, since another may come to have the same URL."""

    @abstractmethod
    def campaign(self, url: str) -> Store | Leader:
        """Return the store, which the caller must close before it asks again; or else who has it.

        Raise `Unavailable` if that cannot be known just now.
        """

    @abstractmethod
    def close(self) -> None: ...
