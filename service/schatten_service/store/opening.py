"""Opens a store of either sort."""

from pathlib import Path

from schatten_service.store.directory import formats
from schatten_service.store.directory.store import DataDirectory
from schatten_service.store.election import Election
from schatten_service.store.store import Store
from schatten_sketches.errors import InvalidInput, SchattenError


class _Unopposed(Election):
    """A data directory's lock keeps every other coordinator out."""

    def __init__(self, path: Path, must_exist: bool) -> None:
        super().__init__()
        try:
            if must_exist and not formats.is_marked(path):
                raise InvalidInput(f"{path} is not a data directory")
            self._store = DataDirectory(path)
        except OSError as error:
            raise SchattenError(f"{path} cannot be used as the data directory: {error}") from None

    def campaign(self, url: str) -> Store:
        return self._store

    def close(self) -> None:
        self._store.close()


def election_at(place: Path | str, patience: float, must_exist: bool = False) -> Election:
    """`place` is a data directory, or the URL of a database, which is waited for up to `patience` seconds."""
    if isinstance(place, Path):
        return _Unopposed(place, must_exist)
    try:
        from schatten_service.store.postgres.election import ByLease
    except ImportError:
        raise SchattenError('a store in PostgreSQL needs psycopg: run `pip install ".[postgres]"`') from None
    return ByLease(place, patience, must_exist)
