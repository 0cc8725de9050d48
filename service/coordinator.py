"""The service without HTTP: its parts, put together."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from service.catalogue import Catalogue
from service.checkpoints import Checkpoints
from service.history import History
from service.ingest import Ingest
from service.journal import Journal
from service.memory import Memory
from service.questions import Questions
from service.room import Room
from service.settings import Settings
from service.store.directory import Store
from workers.cluster import Cluster
from workers.fits import Fits
from workers.pool import Pool


class Coordinator:
    def __init__(self, store: Store, cluster: Cluster, settings: Settings) -> None:
        self.store, self.settings = store, settings
        self.pool = pool = Pool(cluster, settings.worker_timeout, settings.patience, settings.max_memory)
        self.memory = memory = Memory(settings.max_memory, store.pages)
        self._journal = journal = Journal(store, pool, settings.idempotency_seconds)
        room = Room(memory, store.pages, settings)
        self.catalogue = Catalogue(store, memory, room, pool, journal)
        self.checkpoints = Checkpoints(store, memory, pool, journal, self.catalogue, settings)
        self.ingest = Ingest(pool, journal, self.checkpoints, room, settings)
        self._fits = fits = Fits(cluster, pool)
        self.questions = Questions(memory, pool, fits)
        self.history = History(self.catalogue, self.questions, fits, pool, store.database)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Leaving writes nothing, since all that was acknowledged is on disk already."""
        tasks = [asyncio.create_task(part.run()) for part in (self.pool, self._journal, self.checkpoints, self.history)]
        try:
            yield
        finally:
            async with self.catalogue.changing:
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)
            for part in (self._journal, self.ingest, self.questions, self._fits):
                part.close()

    @property
    def ready(self) -> bool:
        """A start waits for all the local workers; after that, one will do."""
        return len(self.pool.lanes) >= (1 if self.pool.losses else max(self.settings.local_workers, 1))
