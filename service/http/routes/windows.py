"""The list of a matrix's windows, and the latest of each matrix as gauges."""

import json
import math
from functools import partial

from fastapi import APIRouter, Request, Response
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, Gauge, generate_latest
from pydantic import Field

from service.coordinator import Coordinator
from service.http import models
from service.http.routes.parameters import InRange
from service.http.routes.patience import while_wanted
from service.read.gauges import Window
from service.read.history import LISTING_SECONDS
from service.read.questions import Subject
from sketches.errors import Unavailable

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
        body = await coordinator.tiers.at_any_length(
            partial(json.dumps, {"windows": windows}), LISTING_SECONDS * len(windows)
        )
        return Response(body, media_type="application/json")

    @router.get("/v1/metrics", response_class=Response)
    async def window_metrics() -> Response:
        """For Prometheus: each matrix's window before the one that the clock is in.

        An empty window gives 0. A figure that is not known gives NaN.
        """
        registry, pool = CollectorRegistry(), coordinator.pool
        gauges = {
            name: Gauge(f"schatten_window_{name}", f"{meaning}, of the last window", ["matrix"], registry=registry)
            for name, meaning in _GAUGES.items()
        }
        unknown = Gauge("schatten_window_unknown", "1 if the last window cannot be read", ["matrix"], registry=registry)
        windows = await coordinator.gauges.last_windows()
        if None in windows.values() and not pool.lanes:
            raise Unavailable(f"{pool.absence}: try again shortly, or add workers")
        for matrix, window in windows.items():
            unknown.labels(matrix).set(window is None)
            for name, gauge in gauges.items():
                gauge.labels(matrix).set(_number(window, name))
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)


def _number(window: Window | None, name: str) -> float:
    figure = None if window is None else window.get(name, 0)
    return math.nan if figure is None else float(figure["estimate"] if isinstance(figure, dict) else figure)
