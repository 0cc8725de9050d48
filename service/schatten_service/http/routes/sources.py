"""Listing, adding and removing a matrix's sources."""

from fastapi import APIRouter, Request, Response

from schatten_service.coordinator import Coordinator
from schatten_service.http import bodies, models
from schatten_service.http.problems import validated
from schatten_service.http.routes.parameters import NO_PARAMETERS

LONGEST_BODY = 1 << 16  # bytes
_ONE = "/v1/matrices/{name}/sources/{source:path}"
_NEW = {"schema": models.NewSource.model_json_schema(), "example": {"topic": "flows", "start": "earliest"}}


def add_routes(router: APIRouter, coordinator: Coordinator) -> None:
    catalogue, sources = coordinator.catalogue, coordinator.sources

    @router.get("/v1/matrices/{name}/sources", response_model_exclude_unset=True, dependencies=NO_PARAMETERS)
    async def list_sources(name: str) -> models.Sources:
        return models.Sources(sources=[models.Source(**one) for one in sources.listed(catalogue.find(name))])

    @router.get(_ONE, response_model_exclude_unset=True, dependencies=NO_PARAMETERS)
    async def describe_source(name: str, source: str) -> models.Source:
        return models.Source(**sources.described(catalogue.find(name), source))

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
