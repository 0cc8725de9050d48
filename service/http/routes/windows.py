"""The list of a matrix's windows."""

import json
from functools import partial

from fastapi import APIRouter, Request, Response
from pydantic import Field

from service.coordinator import Coordinator
from service.http import models
from service.http.routes.parameters import InRange
from service.http.routes.patience import while_wanted
from service.read.history import LISTING_SECONDS
from service.read.questions import Subject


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
