"""Creating, listing, changing and deleting matrices."""

import asyncio
import json
from contextlib import suppress
from typing import Annotated, Any

from fastapi import APIRouter, Path, Request, Response
from pydantic import Field

from schatten_service.coordinator import Coordinator
from schatten_service.http import bodies, models
from schatten_service.http.problems import validated
from schatten_service.http.routes import idempotency
from schatten_service.http.routes.long_work import while_connected
from schatten_service.http.routes.parameters import NO_PARAMETERS, InRange
from schatten_service.matrices.matrix import Matrix
from schatten_service.read.questions import Subject
from schatten_sketches.encoding import file
from schatten_sketches.errors import InvalidInput, SchattenError
from schatten_sketches.spec import NAME_PATTERN

LISTING = 0.5  # seconds that the list waits for batches that are still on the workers, and may move a `since`
LONGEST_SETTINGS = 1 << 20  # bytes of a body, which may hold a thousand rules

NewName = Annotated[str, Path(pattern=f"^{NAME_PATTERN}$", examples=["traffic"])]
_SPEC = {
    "schema": models.NewMatrix.model_json_schema(),
    "examples": {
        "any size": {"value": {}},
        "small and exact": {"value": {"shape": [100, 100]}},
        "named rows and columns": {"value": {"keys": "text"}},
        "with windows": {"value": {"window": "30m"}},
        "a copy": {"value": {"copy_of": "traffic"}},
    },
}


_CHANGES = {"schema": models.Changes.model_json_schema(), "example": {"ignore": [{"col": "10.9.0.0/16"}]}}


def _changes(body: bytes) -> dict[str, Any]:
    try:
        changes = json.loads(body)
    except (ValueError, RecursionError) as error:
        raise InvalidInput(f"the body is not valid JSON: {error}") from None
    if not isinstance(changes, dict):
        raise InvalidInput('the body must be a JSON object of settings, such as {"least": 1000}')
    fixed = [name for name in changes if name == "window" or name in models.SpecFields.model_fields]
    if fixed:
        raise InvalidInput(f"{fixed[0]} is fixed when a matrix is created: create another")
    return changes


class Export(InRange):
    detail: file.Detail = Field("entries", description="How much the file holds beside the sketch's values.")
    half_life: str | None = Field(None, description="With windows: halves a window's weight at this age.")


def add_routes(router: APIRouter, coordinator: Coordinator) -> None:
    catalogue = coordinator.catalogue

    async def info(matrix: Matrix) -> models.MatrixInfo:
        if matrix.timeline:
            await catalogue.catch_up(matrix)
        return models.MatrixInfo.of(matrix)

    @router.get("/v1/matrices", dependencies=NO_PARAMETERS)
    async def list_matrices() -> models.MatrixList:
        await asyncio.gather(*(catalogue.catch_up(matrix, LISTING) for matrix in catalogue.windowed))
        return models.MatrixList(matrices=[models.MatrixInfo.of(one) for _, one in sorted(catalogue.matrices.items())])

    @router.put(
        "/v1/matrices/{name}",
        status_code=201,
        dependencies=NO_PARAMETERS,
        responses={200: {"model": models.MatrixInfo, "description": "It exists already, with this spec"}},
        openapi_extra=models.request_body({"application/json": _SPEC}, required=False)
        | {"parameters": [idempotency.PARAMETER]},
    )
    async def create_matrix(name: NewName, request: Request, response: Response) -> models.MatrixInfo:
        """Creates a matrix, all zero, or a copy of another. An empty body means all defaults."""
        body = await bodies.whole(request, LONGEST_SETTINGS)
        with validated():
            wanted = models.NewMatrix.model_validate_json(body.strip() or b"{}")
        if wanted.copy_of is not None:
            copy, replayed = await catalogue.copy(name, wanted.copy_of, await idempotency.key_of(request, body))
            response.headers.update(idempotency.REPLAYED if replayed else {})
            return models.MatrixInfo.of(copy)
        spec = wanted.spec(catalogue.matrices.get(name), coordinator.settings.max_sketch)
        matrix, new = await catalogue.create(name, spec, wanted.window, wanted.keep, wanted.settings())
        response.status_code = 201 if new else 200
        return await info(matrix)

    @router.get("/v1/matrices/{name}", dependencies=NO_PARAMETERS)
    async def describe_matrix(name: str) -> models.MatrixInfo:
        return await info(catalogue.find(name))

    @router.patch(
        "/v1/matrices/{name}",
        dependencies=NO_PARAMETERS,
        openapi_extra=models.request_body({"application/json": _CHANGES}),
    )
    async def change_matrix(name: str, request: Request) -> models.MatrixInfo:
        """Changes the settings that the body names, and `keep`. null restores a default."""
        changes = _changes(await bodies.whole(request, LONGEST_SETTINGS))
        matrix = await catalogue.change(name, changes)
        if "keep" in changes:
            await coordinator.checkpoints.free_room()
        return await info(matrix)

    @router.delete("/v1/matrices/{name}", status_code=204, dependencies=NO_PARAMETERS)
    async def delete_matrix(name: str) -> None:
        was_quarantined = catalogue.find(name).error
        await catalogue.delete(name)
        if was_quarantined:  # the log may hold a damaged batch of this matrix, which would stop the next startup
            with suppress(SchattenError):
                await coordinator.checkpoints.write()
        await coordinator.checkpoints.free_room()

    @router.get(
        "/v1/matrices/{name}/sketch",
        response_class=Response,
        responses={200: {"content": {"application/octet-stream": {}}}},
        openapi_extra={"parameters": Export.described()},
    )
    async def export_sketch(name: str, request: Request) -> Response:
        """The sketch file of the total or of a range. It holds no windows."""
        matrix = catalogue[name]
        given = Export.of(request)
        subject, detail = Subject(matrix, None, given.period()), given.detail
        data, version = await while_connected(request, coordinator.questions.export(subject, detail))
        headers = {"Content-Disposition": f'attachment; filename="{name}-{version}.sketch"'}
        return Response(data, 200, headers, "application/octet-stream")
