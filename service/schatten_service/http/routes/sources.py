"""Listing, adding, moving and removing a matrix's sources."""

from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from pydantic import Field

from schatten_service.coordinator import Coordinator
from schatten_service.http import bodies, models
from schatten_service.http.problems import validated
from schatten_service.http.routes.parameters import NO_PARAMETERS, Parameters
from schatten_service.sources.positions import LONGEST_STATE, Move

LONGEST_BODY = 1 << 16  # bytes
_ONE = "/v1/matrices/{name}/sources/{source:path}"
_NEW = {"schema": models.NewSource.model_json_schema(), "example": {"topic": "flows", "start": "earliest"}}
_CHANGE = {"schema": models.SourceChange.model_json_schema(), "example": {"from": "", "to": "1041"}}


class Describing(Parameters):
    state: bool = Field(False, description="Also give what a reader has stored beside its position.")


def add_routes(router: APIRouter, coordinator: Coordinator) -> None:
    catalogue, sources = coordinator.catalogue, coordinator.sources

    @router.get("/v1/matrices/{name}/sources", response_model_exclude_unset=True)
    async def list_sources(name: str, query: Annotated[Describing, Query()]) -> models.Sources:
        listed = sources.listed(catalogue.find(name), query.state)
        return models.Sources(sources=[models.Source(**one) for one in listed])

    @router.get(_ONE, response_model_exclude_unset=True)
    async def describe_source(name: str, source: str, query: Annotated[Describing, Query()]) -> models.Source:
        return models.Source(**sources.described(catalogue.find(name), source, query.state))

    @router.post(
        _ONE,
        status_code=204,
        dependencies=NO_PARAMETERS,
        openapi_extra=models.request_body({"application/json": _CHANGE}),
    )
    async def report_on_source(name: str, source: str, request: Request) -> None:
        """Moves a source with no batch, or takes its reader's report."""
        matrix = catalogue[name]
        with validated():
            given = models.SourceChange.model_validate_json(await bodies.whole(request, 2 * LONGEST_STATE))
        move = Move.checked(source, given.start, given.start if given.to is None else given.to, given.state)
        await sources.report(matrix, move, given.report)

    @router.put(
        _ONE,
        status_code=201,
        dependencies=NO_PARAMETERS,
        responses={200: {"model": models.Source, "description": "It exists already, with this topic"}},
        openapi_extra=models.request_body({"application/json": _NEW}),
    )
    async def read_topic(name: str, source: str, request: Request, response: Response) -> models.Source:
        """Has the workers read a Kafka topic. For a source that exists, it changes the reading."""
        matrix = catalogue[name]
        with validated():
            wanted = models.NewSource.model_validate_json(await bodies.whole(request, LONGEST_BODY))
        is_new = await sources.put(matrix, source, wanted.topic, wanted.start, wanted.reading)
        response.status_code = 201 if is_new else 200
        return models.Source(**sources.described(matrix, source))

    @router.delete(_ONE, status_code=204, dependencies=NO_PARAMETERS)
    async def forget_source(name: str, source: str) -> None:
        """Forgets a source and its position. The updates that it has brought stay."""
        await sources.remove(catalogue[name], source)
