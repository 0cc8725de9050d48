"""Puts the routes and the middleware together."""

from importlib.metadata import version

from fastapi import FastAPI
from fastapi.dependencies import models as route_models
from prometheus_client import CollectorRegistry
from starlette.types import ASGIApp

from schatten_service.coordinator import Coordinator
from schatten_service.http import metrics, models, problems
from schatten_service.http.budget import Budget
from schatten_service.http.guard import Guard
from schatten_service.http.methods import HeadAsGet
from schatten_service.http.routes import (
    backup,
    batches,
    dashboard,
    findings,
    gauges,
    incidents,
    matrices,
    operations,
    pages,
    planning,
    queries,
    sources,
    windows,
)


def create_app(coordinator: Coordinator) -> ASGIApp:
    registry = metrics.registry_of(coordinator)
    guarded = Guard(create_api(coordinator, registry), coordinator.settings)
    return HeadAsGet(metrics.Timing(guarded, registry))


def forget_former_apps() -> None:
    """Empty FastAPI's caches, which hold every route that it has seen, and through those their coordinators."""
    for member in vars(route_models).values():
        if hasattr(member, "cache_clear"):
            member.cache_clear()


def create_api(coordinator: Coordinator, registry: CollectorRegistry) -> FastAPI:
    """Return the application with its routes, but without the middleware."""
    app = FastAPI(
        title="Schatten",
        summary="Schatten norms, rank and Ky Fan norms of streaming matrices, each with an interval.",
        version=version("schatten"),
        responses=models.PROBLEMS,
        servers=[{"url": "."}],  # relative, like the page's link to the schema, so both work behind a path prefix
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
    )
    budget = Budget(2 * coordinator.settings.max_body, coordinator.settings.patience)
    batches.add_routes(app.router, coordinator, budget)
    queries.add_routes(app.router, coordinator)
    matrices.add_routes(app.router, coordinator)
    windows.add_routes(app.router, coordinator)
    sources.add_routes(app.router, coordinator)
    findings.add_routes(app.router, coordinator)
    incidents.add_routes(app.router, coordinator)
    gauges.add_routes(app.router, coordinator)
    operations.add_routes(app.router, coordinator, registry)
    backup.add_routes(app.router, coordinator)
    planning.add_routes(app.router, coordinator.settings)
    dashboard.add_routes(app.router, coordinator, budget)
    pages.add_routes(app.router)
    problems.install(app)
    if coordinator.settings.token:  # gives /docs its Authorize button
        schema = app.openapi()
        schema["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        schema["security"] = [{"token": []}]
    return app
