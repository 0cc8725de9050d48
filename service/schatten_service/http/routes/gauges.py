"""The gauges that alerts are made of: incidents, each matrix's last window and update, and its sources."""

import math

from fastapi import APIRouter, Response
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, Gauge, generate_latest

from schatten_service.coordinator import Coordinator
from schatten_service.http.routes.parameters import NO_PARAMETERS
from schatten_service.read.gauges import Window
from schatten_sketches.errors import Unavailable
from schatten_sketches.timeline.times import written

_OF_WINDOWS = {
    "updates": "Updates",
    "frobenius": "The Frobenius norm",
    "top": "The largest singular value",
    "score": "How far it stands out from earlier windows",
    "unusual": "1 if it has a finding",
}


def add_routes(router: APIRouter, coordinator: Coordinator) -> None:
    @router.get("/v1/metrics", response_class=Response, dependencies=NO_PARAMETERS)
    async def window_metrics() -> Response:
        """For Prometheus: the current incidents, and each matrix's window before the one that the clock is in.

        An empty window gives 0. A figure that is not known gives NaN.
        """
        registry, pool = CollectorRegistry(), coordinator.pool
        windows = await coordinator.gauges.last_windows()
        if None in windows.values() and not pool.connections:
            raise Unavailable(f"{pool.no_workers_reason}: try again shortly, or add workers")
        _add_windows(registry, windows)
        _add_ranks(
            registry, {m.name: windows.get(m.name) for m in coordinator.catalogue.windowed if m.spec.traits.takes_rows}
        )
        _add_incidents(registry, coordinator)
        _add_last_updates(registry, coordinator)
        _add_sources(registry, coordinator)
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)


def _add_windows(registry: CollectorRegistry, windows: dict[str, Window | None]) -> None:
    for name, meaning in _OF_WINDOWS.items():
        gauge = Gauge(f"schatten_window_{name}", f"{meaning}, of the last window", ["matrix"], registry=registry)
        for matrix, window in windows.items():
            gauge.labels(matrix).set(_number(window, name))
    unknown = Gauge("schatten_window_unknown", "1 if the last window cannot be read", ["matrix"], registry=registry)
    for matrix, window in windows.items():
        unknown.labels(matrix).set(window is None)


def _add_ranks(registry: CollectorRegistry, windows: dict[str, Window | None]) -> None:
    """Add the gauge of effective ranks. An empty window gives NaN, since 0 would look like a collapse."""
    meaning = "The effective rank of the last window's rows"
    gauge = Gauge("schatten_window_effective_rank", meaning, ["matrix"], registry=registry)
    for matrix, window in windows.items():
        gauge.labels(matrix).set(
            _number(window, "effective_rank") if window and "effective_rank" in window else math.nan
        )


def _number(window: Window | None, name: str) -> float:
    figure = None if window is None else window.get(name, 0)
    return math.nan if figure is None else float(figure["estimate"] if isinstance(figure, dict) else figure)


def _add_incidents(registry: CollectorRegistry, coordinator: Coordinator) -> None:
    labels = ["matrix", "incident", "type", "key", "side", "summary", "start"]
    scores = Gauge("schatten_finding", "The score of an incident that is unresolved or new", labels, registry=registry)
    for matrix, incident in coordinator.incidents.all_shown():
        lead = incident.lead
        about = lead.type, "" if lead.key is None else lead.key, lead.side or "", lead.summary, written(incident.start)
        scores.labels(matrix.name, incident.id, *about).set(incident.score)


def _add_last_updates(registry: CollectorRegistry, coordinator: Coordinator) -> None:
    times = Gauge("schatten_last_update_timestamp_seconds", "When the last update came", ["matrix"], registry=registry)
    for matrix in coordinator.catalogue.matrices.values():
        if matrix.metadata.updated is not None:
            times.labels(matrix.name).set(matrix.metadata.updated)


def _add_sources(registry: CollectorRegistry, coordinator: Coordinator) -> None:
    labels = ["matrix", "source"]
    lags = Gauge(
        "schatten_source_lag", "A topic's offsets or a log's bytes that are still to be read", labels, registry=registry
    )
    errors = Gauge("schatten_source_stopped", "1 if a source has an error", labels, registry=registry)
    for matrix, source in coordinator.sources.watched():
        lags.labels(matrix.name, source["name"]).set(math.nan if source["lag"] is None else source["lag"])
        errors.labels(matrix.name, source["name"]).set(source["error"] is not None)
