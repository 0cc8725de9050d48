"""The list of a matrix's windows, and the latest of each matrix as gauges."""

import asyncio
import json
import logging
from typing import Any

from fastapi import APIRouter, Request, Response
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, Gauge, generate_latest
from pydantic import Field

from service import models
from service.coordinator import Coordinator
from service.matrix import Matrix
from service.questions import Subject
from service.routes.parameters import InRange
from service.routes.patience import while_wanted
from sketches.errors import SchattenError

logger = logging.getLogger(__name__)

_GAUGES = {
    "updates": "Updates",
    "frobenius": "The Frobenius norm",
    "top": "The largest singular value",
    "score": "How far it stands out from earlier windows",
    "unusual": "1 if the score is unusual",
}


class Listing(InRange):
    limit: int = Field(1440, ge=1, le=10_000, description="The newest this many.")


def add_routes(router: APIRouter, coordinator: Coordinator) -> None:
    catalogue, history = coordinator.catalogue, coordinator.history

    @router.get(
        "/v1/matrices/{name}/windows", response_model=models.Windows, openapi_extra={"parameters": Listing.described()}
    )
    async def list_windows(name: str, request: Request) -> Response:
        """The windows that are not empty, oldest first, each with its figures and a verdict."""
        matrix, given = catalogue[name], Listing.of(request)
        windows = await while_wanted(request, history.windows(Subject(matrix, None, given.period()), given.limit))
        return Response(await asyncio.to_thread(json.dumps, {"windows": windows}), media_type="application/json")

    @router.get("/v1/metrics", response_class=Response)
    async def window_metrics(request: Request) -> Response:
        """For Prometheus: each matrix's window before the one that the clock is in. An empty one gives 0."""
        registry = CollectorRegistry()
        gauges = {
            name: Gauge(f"schatten_window_{name}", f"{meaning}, of the last window", ["matrix"], registry=registry)
            for name, meaning in _GAUGES.items()
        }

        async def measure(matrix: Matrix) -> None:
            try:
                window = await history.latest(matrix) or {}
            except SchattenError as error:
                if not coordinator.pool.lanes:
                    raise
                logger.warning("%s is left out of the gauges: %s", matrix.name, error)
                return
            for name, gauge in gauges.items():
                gauge.labels(matrix.name).set(_number(window.get(name)))

        await while_wanted(request, asyncio.gather(*map(measure, catalogue.windowed)))
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)


def _number(figure: Any) -> float:
    return float(figure["estimate"] if isinstance(figure, dict) else figure or 0)
