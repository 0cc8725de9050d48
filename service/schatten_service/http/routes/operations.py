"""The routes for whoever runs the service."""

from fastapi import APIRouter, Response
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest

from schatten_service.coordinator import Coordinator
from schatten_service.http import models
from schatten_service.http.routes.parameters import NO_PARAMETERS
from schatten_service.write.journal import STOPPED
from schatten_sketches.errors import Unavailable


def add_routes(router: APIRouter, coordinator: Coordinator, registry: CollectorRegistry) -> None:
    pool = coordinator.pool

    @router.get("/healthz")
    async def health() -> dict[str, str]:
        """The process lives, and does not need a restart."""
        if coordinator.journal.stopped:
            raise Unavailable(STOPPED)
        return {"status": "ok"}

    @router.get("/readyz")
    async def readiness() -> dict[str, str]:
        """It can take updates and answer. If not, the reply says why."""
        readiness_failures = list(coordinator.readiness_failures())
        if readiness_failures:
            raise Unavailable("; ".join(readiness_failures))
        return {"status": "ready"}

    @router.get("/v1/cluster", dependencies=NO_PARAMETERS)
    async def cluster() -> models.ClusterInfo:
        """The leader's URL, and its live workers."""
        connections = pool.connections.values()
        workers = [
            models.Worker(address=connection.address, pid=connection.link.pid, updates=connection.updates)
            for connection in connections
        ]
        return models.ClusterInfo(leader=coordinator.settings.own_url, workers=workers)

    @router.get("/metrics", response_class=Response)
    async def metrics() -> Response:
        """The service's own metrics, in Prometheus's text format."""
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)
