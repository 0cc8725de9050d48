"""The list of a matrix's windows."""

from fastapi import APIRouter, Request, Response
from pydantic import Field

from schatten_service.coordinator import Coordinator
from schatten_service.http import models
from schatten_service.http.routes.long_work import long_reply, while_connected
from schatten_service.http.routes.parameters import InRange
from schatten_service.read.questions import Subject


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
        windows = await while_connected(request, history.windows(Subject(matrix, None, given.period()), given.limit))
        return await long_reply(coordinator.runner, {"windows": windows}, len(windows))
