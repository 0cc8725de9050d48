"""The service without HTTP: its parts, put together."""

import logging
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager
from functools import partial

from schatten_service.backup.snapshots import Snapshots
from schatten_service.incidents.tracker import Tracker
from schatten_service.matrices.catalogue import Catalogue
from schatten_service.matrices.damage import watch_for_damage
from schatten_service.matrices.idempotency import IdempotencyKeys
from schatten_service.matrices.limits import Limits
from schatten_service.matrices.memory import Memory
from schatten_service.notices.outbox import Outbox
from schatten_service.notices.receivers import receivers_of
from schatten_service.notices.troubles import Troubles
from schatten_service.read.charts import Charts
from schatten_service.read.distances import Distances
from schatten_service.read.figures import WindowFigures
from schatten_service.read.findings import Findings
from schatten_service.read.gauges import Gauges
from schatten_service.read.history import History
from schatten_service.read.keys import KeyQuestions
from schatten_service.read.questions import Questions
from schatten_service.read.run_sums import keep_runs_summed
from schatten_service.read.runner import Runner
from schatten_service.settings import Settings
from schatten_service.sources.brokers import Brokers
from schatten_service.sources.registry import Sources
from schatten_service.store.store import Store
from schatten_service.supervisor import Supervisor
from schatten_service.watch.archive import Archive
from schatten_service.watch.passes import Passes
from schatten_service.watch.watcher import Watcher
from schatten_service.write.checkpoints import Checkpoints
from schatten_service.write.ingest import LOG_IS_FULL, Ingest
from schatten_service.write.journal import STOPPED, Journal
from schatten_workers.cluster import Cluster
from schatten_workers.dispatch.estimates import RemoteEstimates
from schatten_workers.dispatch.pool import Pool
from schatten_workers.threads import Turns

logger = logging.getLogger(__name__)

STOPPING = 5.0  # seconds for the background tasks to end


class Coordinator:
    def __init__(self, store: Store, cluster: Cluster, settings: Settings) -> None:
        self.store, self.settings = store, settings
        self.supervisor = Supervisor()
        self.pool = pool = Pool(cluster, settings.worker_timeout, settings.patience, settings.max_memory)
        self.memory = memory = Memory(pool.workspace, store.pages)
        self.limits = limits = Limits(memory, store.pages, settings)
        keys = IdempotencyKeys(store.catalog, settings.idempotency_seconds)
        self.catalogue = catalogue = Catalogue(store, memory, limits, pool, keys)
        watch_for_damage(store.pages, catalogue.matrices.values(), pool.backlog)

        self.journal = journal = Journal(store, pool.backlog, keys, 2 * settings.max_backlog)
        replayed = journal.replay(catalogue.matrices.values())
        logger.info("opened %s: %d matrices, %d batches to replay", store.name, len(catalogue.matrices), replayed)
        self.checkpoints = Checkpoints(store, memory, pool, journal, keys, catalogue, limits, settings)
        self.ingest = Ingest(pool, journal, keys, self.checkpoints, limits, settings)

        self.sources = Sources(catalogue, Brokers(cluster, pool, settings), self.ingest)
        self.snapshots = Snapshots(store, catalogue.changing)

        self._turns = turns = Turns()
        self.runner = runner = Runner(settings.threads)
        estimates = RemoteEstimates(cluster, pool, turns)
        self.questions = Questions(memory, pool, estimates, runner, turns)
        self.distances = Distances(self.questions, memory, estimates)
        self.keys = KeyQuestions(self.questions, turns)

        self.outbox = outbox = Outbox(store.alerts, receivers_of(settings), settings.dashboard_url)
        self.incidents = Tracker(catalogue, store.alerts, outbox)
        self._troubles = Troubles(
            catalogue, self.sources, self.snapshots, store.alerts, outbox, settings.max_backup_seconds
        )

        figures, archive = WindowFigures(estimates, store), Archive(store, catalogue.changing)
        passes = Passes(self.questions, figures, archive, memory)
        self.watcher = Watcher(catalogue, pool, passes, archive, self.incidents)
        self.history = History(self.questions, figures, self.watcher, runner)
        self.charts = Charts(catalogue, figures, runner)
        self.findings = Findings(catalogue, self.questions, self.watcher)
        self.gauges = Gauges(self.catalogue, self.history)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Run the background tasks. Exiting writes nothing, since every acknowledged batch is already on disk."""
        self.supervisor.start("the workers", self.pool.run)
        self.supervisor.start("the log", self.journal.run, again=False)
        self.supervisor.start("checkpoints", self.checkpoints.run)
        self.supervisor.start("the sums of windows", partial(keep_runs_summed, self.catalogue, self.pool, self._turns))
        self.supervisor.start("findings", self.watcher.run)
        self.supervisor.start("sources", self.sources.run)
        self.supervisor.start("snapshots", self.snapshots.expire)
        self.supervisor.start("incidents", self.incidents.sweep)
        for receiver in self.outbox.receivers:
            self.supervisor.start(receiver.name, partial(self.outbox.deliver, receiver, self.store.lapse))
        if self.outbox.receivers:
            self.supervisor.start("troubles", self._troubles.run)
        try:
            yield
        finally:
            async with self.catalogue.changing:
                await self.supervisor.stop(STOPPING)
            for part in (self.gauges, self.watcher, self.runner):
                part.close()

    @property
    def has_workers(self) -> bool:
        """Whether enough workers are connected: all the local ones at startup, and at least one after that."""
        pool = self.pool
        return len(pool.connections) >= (1 if pool.losses or pool.paused else max(self.settings.local_workers, 1))

    def readiness_failures(self) -> Iterator[str]:
        """Yield each reason why the service cannot do its job just now. None of them names a matrix."""
        if self.journal.stopped:
            yield STOPPED
        for name in self.supervisor.failing:
            yield f"the task for {name} has failed: see the service's messages"
        if not self.has_workers:
            yield "the workers are starting" if self.pool.connections else self.pool.no_workers_reason
        if self.journal.failure:
            yield str(self.journal.failure)
        if self.checkpoints.far_behind:
            yield LOG_IS_FULL
        shortage = self.limits.shortage
        if shortage:
            yield shortage
