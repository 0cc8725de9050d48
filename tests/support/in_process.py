"""A coordinator with its real store and pool, and shards in this process, where faults can be placed exactly."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, closing
from dataclasses import replace
from functools import cached_property, partial
from time import time as clock

import httpx
import numpy as np

from schatten_readers.objects import read_columns
from schatten_readers.options import Options
from schatten_service.coordinator import Coordinator
from schatten_service.http.app import create_app
from schatten_service.matrices.idempotency import IdempotencyKey
from schatten_service.settings import Settings
from schatten_service.store.opening import election_at
from schatten_service.write.parsing import Posted
from schatten_workers.kafka.session import KafkaSession
from schatten_workers.on_worker.shard import Shard
from schatten_workers.threads import MAX_THREADS, to_thread_until_done


class Link:
    pid, room = 0, 40  # for one 2 × 2 matrix, so that a second drains it

    def __init__(self, cluster, address):
        self.cluster, self.address, self.shard, self.dead = cluster, address, Shard(), False

    async def _call(self, function, *arguments):
        """Call a function, with the next planned fault: before it takes effect, or after that and before the reply."""
        fault = self.cluster.faults.pop(0) if self.cluster.faults else None
        await asyncio.sleep(0)
        if fault == "before" or self.dead:
            raise ConnectionError
        result = function(*arguments)
        await asyncio.sleep(0)
        if fault == "after":
            raise ConnectionError
        return result

    async def apply(self, deliveries):
        return await self._call(self.shard.apply, deliveries)

    async def take(self, matrices):
        return await self._call(self.shard.take, matrices)

    async def is_paused(self):
        if self.dead:
            raise ConnectionError
        return self.address in self.cluster.paused

    def close(self):
        self.dead = True


class TopicLink:
    def __init__(self, cluster, address):
        self.cluster, self.address, self.session = cluster, address, None

    async def call(self, properties, call):
        self.session = self.session or KafkaSession()
        try:
            return await to_thread_until_done(self.session.answer, properties, call)
        finally:
            await Link(self.cluster, self.address)._call(lambda: None)

    def close(self):
        if self.session:
            self.session.close()
        self.session = None


class Cluster:
    def __init__(self):
        self.faults, self.paused = [], set()

    async def workers(self):
        return {"one", "two"} - self.paused, set(self.paused)

    async def open(self, address):
        return Link(self, address)

    def topic_link(self, address):
        return TopicLink(self, address)

    async def compute(self, address, function, states, budget):
        return await Link(self, address)._call(function, states)


async def _with_state(app, scope, receive, send):
    await app(scope | {"state": {}}, receive, send)


class Harness:
    def __init__(self, folder, **settings):
        """`folder` is a data directory, or the URL of a database."""
        self.folder, self.settings, self.cluster = folder, Settings(**settings), Cluster()
        runner = asyncio.Runner()
        self.run = runner.run
        runner.get_loop().set_default_executor(ThreadPoolExecutor(MAX_THREADS))
        self._runner, self._stack = runner, AsyncExitStack()

    def __enter__(self):
        try:
            self.restart()
        except BaseException:
            self.__exit__()
            raise
        return self

    def restart(self):
        """Restart the coordinator. Stopping saves nothing, so this is the same as a crash."""

        async def again():
            await self._stack.aclose()
            election = self._stack.enter_context(closing(election_at(self.folder, 0)))
            store = self._stack.enter_context(closing(election.campaign(self.settings.own_url)))
            self.coordinator = Coordinator(store, self.cluster, self.settings)
            await self._stack.enter_async_context(self.coordinator.running())

        vars(self).pop("app", None)
        self.run(again())

    @cached_property
    def app(self):
        return create_app(self.coordinator)

    def __exit__(self, *_):
        self.run(self._stack.aclose())
        self._runner.close()

    def create(self, name, spec, window=None, keep=None):
        return self.run(self.coordinator.catalogue.create(name, spec, window, keep))

    async def add(self, name, row, col, delta, key=None, time=None, move=None):
        """Ingest one update, or arrays of them."""
        matrix = self.coordinator.catalogue[name]
        row, col, delta, times = np.broadcast_arrays(np.atleast_1d(row), col, delta, time)
        batch = replace(read_columns(row, col, delta, Options(matrix.spec)), times=None if time is None else times)
        encoded = Posted(b"", Options(matrix.spec), matrix.windowing, clock()).encoded([batch])
        encoded = encoded._replace(changes=move.changes(matrix.metadata)) if move else encoded
        return await self.coordinator.ingest.add(matrix, lambda limit: encoded, key and IdempotencyKey(key, bytes(16)))

    async def snapshot(self, name):
        return await self.coordinator.questions.snapshot(self.coordinator.catalogue[name])

    async def drain(self, name):
        version, total, _ = await self.snapshot(name)
        return self.coordinator.memory.read(total), version

    def total(self, name):
        return self.run(self.drain(name))

    def until(self, condition):
        """Run the coordinator until the condition holds."""

        async def wait():
            async with asyncio.timeout(60):
                while not condition():
                    await asyncio.sleep(0.002)

        self.run(wait())

    async def requested(self, method, path, **options):
        """Make an HTTP request of the coordinator's routes, with no socket."""
        transport = httpx.ASGITransport(partial(_with_state, self.app))
        async with httpx.AsyncClient(transport=transport, base_url="http://localhost") as client:
            return await client.request(method, path, **options)

    def request(self, method, path, **options):
        return self.run(self.requested(method, path, **options))

    def checkpoint(self):
        self.run(self.coordinator.checkpoints.write())
