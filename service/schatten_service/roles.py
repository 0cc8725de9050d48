"""Leads while this process has the store, and stands by while another has it."""

import asyncio
import gc
import logging
from collections.abc import Callable
from contextlib import aclosing, closing, suppress

from schatten_service.coordinator import Coordinator
from schatten_service.http.app import create_app, forget_former_apps
from schatten_service.http.forwarding import Forwarding
from schatten_service.http.front import Front
from schatten_service.http.guard import Guard
from schatten_service.http.methods import HeadAsGet
from schatten_service.settings import Settings
from schatten_service.store.election import Election, Leader
from schatten_service.store.store import Store
from schatten_sketches.errors import SchattenError, Unavailable
from schatten_workers.cluster import Cluster

logger = logging.getLogger(__name__)

POLL_SECONDS = 0.2  # between two tries to become the leader, and between a leader's looks at its lease
SAVING = 5.0  # seconds for the last checkpoint, and again for the summaries


class Roles:
    def __init__(
        self, election: Election, cluster: Cluster, settings: Settings, on_leading: Callable[[Coordinator], None]
    ) -> None:
        self._election, self._cluster, self._settings, self._on_leading = election, cluster, settings, on_leading
        self.front = Front(election.holder)
        self.has_role, self._stopping = asyncio.Event(), asyncio.Event()
        self._leader: Leader | None = None
        """Whom it stands by for."""
        self._fault: str | None = None
        """Why it could not lead, when it last tried."""

    async def run(self) -> None:
        """Return after `stop`. Raise an error that waiting cannot cure, such as damage to the store."""
        try:
            async with aclosing(Forwarding(self._settings)) as forwarding:
                while not self._stopping.is_set():
                    await self._campaign(forwarding)
                    await self._pause()
        finally:
            self.has_role.set()

    def stop(self) -> None:
        self._stopping.set()

    async def _pause(self) -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(self._stopping.wait(), POLL_SECONDS)

    async def _campaign(self, forwarding: Forwarding) -> None:
        try:
            outcome = await asyncio.to_thread(self._election.campaign, self._settings.own_url)
            if isinstance(outcome, Store):
                self._leader = self._fault = None
                with closing(outcome):
                    await self._lead(outcome)
                del outcome
                forget_former_apps()
                gc.unfreeze()
                gc.collect()  # all that the term had in memory
            elif not outcome.url:
                self._leader = None
                self._refuse("`schatten migrate` is using the store")
            else:
                self._stand_by(outcome, forwarding)
        except Unavailable as error:
            self._refuse(str(error))
        self.has_role.set()

    def _stand_by(self, leader: Leader, forwarding: Forwarding) -> None:
        if leader != self._leader:
            self.front.follow(HeadAsGet(Guard(forwarding.to(leader), self._settings)))
        if leader != self._leader or self._fault:
            logger.info("standing by on %s; the leader is %s", self._settings.own_url, leader.url)
        self._leader, self._fault = leader, None

    def _refuse(self, cause: str) -> None:
        """A standby that has lost the store goes on forwarding, since the leader may not have, and checks its lease."""
        if cause != self._fault:
            self._fault = cause
            logger.error("not leading: %s", cause)
            if not self._leader:
                self.front.refuse(cause)

    async def _lead(self, store: Store) -> None:
        coordinator = Coordinator(store, self._cluster, self._settings)
        async with coordinator.running():
            self.front.lead(create_app(coordinator), store.lapse)
            self._on_leading(coordinator)
            gc.freeze()  # a full collection would walk all of numba, Dask and the windows, for tens of milliseconds
            self.has_role.set()
            while not ((cause := store.lapse()) or self._stopping.is_set()):
                await self._pause()
            if cause:
                self._refuse(cause)
            else:
                await _save(coordinator)


async def _save(coordinator: Coordinator) -> None:
    """Spare the next leader a replay. The log has it all anyway."""
    with suppress(SchattenError, TimeoutError):
        if coordinator.pool.connections and coordinator.store.log_bytes:
            await asyncio.wait_for(coordinator.checkpoints.write(), SAVING)
    with suppress(TimeoutError):
        await asyncio.wait_for(coordinator.watcher.store_all(), SAVING)
