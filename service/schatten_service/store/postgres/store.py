"""The store for one term."""

from schatten_service.store.postgres.database import Database
from schatten_service.store.postgres.lease import Lease
from schatten_service.store.postgres.log import TableLog
from schatten_service.store.postgres.pieces import Pieces
from schatten_service.store.space import Space
from schatten_service.store.store import Store

VACUUM_AFTER = 1 << 22  # bytes of deleted batches and pages. Less than that is left to autovacuum


class SharedStore(Store):
    catalog: Database
    log: TableLog

    def __init__(self, lease: Lease) -> None:
        self._lease, self._vacuumed = lease, 0
        try:
            database = Database(lease)
            super().__init__(database.name, database, TableLog(database), Pieces(database, "page_pieces"), Space())
        except BaseException:
            lease.close()
            raise

    def lapse(self) -> str | None:
        return self._lease.lapse()

    def give_up(self, cause: str) -> None:
        self._lease.end(cause)

    def _free_deleted_rows(self) -> None:
        deleted = self.log.dropped_bytes + self.pages.removed_bytes
        if deleted - self._vacuumed >= VACUUM_AFTER:
            self.catalog.vacuum("log", "log_pieces", "pages", "page_pieces")
            self._vacuumed = deleted

    def close(self) -> None:
        self._lease.close()
