"""Prometheus metrics. No label holds a name that a user chose, so their number is bounded."""

import time
from collections.abc import Iterator
from functools import cache

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from schatten_service.coordinator import Coordinator


class ServiceCollector(Collector):
    def __init__(self, coordinator: Coordinator) -> None:
        self._coordinator = coordinator

    def collect(self) -> Iterator[Metric]:
        coordinator, pool = self._coordinator, self._coordinator.pool
        matrices = coordinator.catalogue.matrices.values()
        for name, meaning, count in (
            ("updates", "Updates acknowledged", coordinator.ingest.updates),
            ("batches", "Batches acknowledged", coordinator.ingest.batches),
            ("replayed_batches", "Batches sent again after the loss of a worker", pool.backlog.replayed),
            ("worker_losses", "Workers lost", pool.losses),
            ("checkpoints", "Checkpoints written", coordinator.checkpoints.count),
            ("task_failures", "Background tasks that have died", coordinator.supervisor.failures),
        ):
            yield CounterMetricFamily(f"schatten_{name}", meaning, value=count)
        for name, meaning, level in (
            ("workers", "Workers connected", len(pool.connections)),
            ("paused_workers", "Workers that Dask has paused for lack of memory", len(pool.paused)),
            ("matrices", "Matrices held", len(matrices)),
            ("matrices_set_aside", "Matrices that a fault keeps out of service", sum(bool(m.error) for m in matrices)),
            ("sketch_bytes", "Memory counted against SCHATTEN_MAX_MEMORY", coordinator.memory.used),
            ("stored_bytes", "Disk counted against SCHATTEN_MAX_DISK", coordinator.store.pages.bytes),
            ("waiting_notices", "Notices that some receiver has not taken yet", len(coordinator.outbox)),
            ("backlog_bytes", "Acknowledged batches that wait for a worker", pool.backlog.bytes),
            ("log_bytes", "The log on disk", coordinator.store.log_bytes + coordinator.store.carried_bytes),
            (
                "last_backup_timestamp_seconds",
                "The instant of the last backup, or 0",
                coordinator.snapshots.lineage.copied,
            ),
        ):
            yield GaugeMetricFamily(f"schatten_{name}", meaning, value=level)


def registry_of(coordinator: Coordinator) -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(ServiceCollector(coordinator))
    ProcessCollector(registry=registry)
    return registry


class Timing:
    """Times each request, by the name of its route and its status."""

    def __init__(self, app: ASGIApp, registry: CollectorRegistry) -> None:
        self._app = app
        buckets = (0.001, 0.005, 0.025, 0.1, 0.25, 1, 5, 30)
        seconds = Histogram(
            "schatten_request_seconds", "Time to answer", ["route", "status"], buckets=buckets, registry=registry
        )
        self._timer = cache(seconds.labels)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        started, status = time.perf_counter(), 500

        async def send_and_record_status(message: Message) -> None:
            nonlocal status
            status = message.get("status", status)
            await send(message)

        try:
            await self._app(scope, receive, send_and_record_status)
        finally:
            route = getattr(scope.get("route"), "name", "other")
            self._timer(route, status).observe(time.perf_counter() - started)
