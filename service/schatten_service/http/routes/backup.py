"""The routes through which `schatten backup` reads. They are not public, so both sides need the same release."""

from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response
from pydantic import Field, TypeAdapter

from schatten_service.backup.manifest import MAX_BYTES, MAX_PAGES
from schatten_service.coordinator import Coordinator
from schatten_service.http import bodies, models
from schatten_service.http.problems import validated
from schatten_service.http.routes.parameters import NO_PARAMETERS
from schatten_service.store.directory.formats import FORMAT

_LARGEST = 2**62
_PAGES = TypeAdapter[list[int]](Annotated[list[Annotated[int, Field(ge=1, le=_LARGEST)]], Field(max_length=MAX_PAGES)])
_BINARY = "application/octet-stream"


def add_routes(router: APIRouter, coordinator: Coordinator) -> None:
    snapshots = coordinator.snapshots

    @router.get("/v1/backup", dependencies=NO_PARAMETERS)
    async def describe_backup() -> models.BackupInfo:
        """When `schatten backup` last copied this service."""
        return models.BackupInfo(format=FORMAT, copied=snapshots.lineage.copied or None)

    @router.post("/v1/backup", include_in_schema=False)
    async def begin_snapshot(cursor: Annotated[str, Query(max_length=64)] = "") -> dict[str, Any]:
        return (await snapshots.begin(cursor))._asdict()

    @router.get("/v1/backup/{snapshot}/files/{file}", include_in_schema=False)
    async def read_snapshot(
        snapshot: str,
        file: str,
        start: Annotated[int, Query(ge=0, le=_LARGEST)],
        size: Annotated[int, Query(ge=0, le=MAX_BYTES)],
    ) -> Response:
        return Response(await snapshots.read(snapshot, file, start, size), media_type=_BINARY)

    @router.post("/v1/backup/{snapshot}/pages", include_in_schema=False)
    async def read_pages(snapshot: str, request: Request) -> Response:
        with validated():
            pages = _PAGES.validate_json(await bodies.whole(request, 32 * MAX_PAGES))
        return Response(await snapshots.pages(snapshot, pages), media_type=_BINARY)

    @router.delete("/v1/backup/{snapshot}", status_code=204, include_in_schema=False)
    async def end_snapshot(snapshot: str, copied: bool = False) -> None:
        await snapshots.end(snapshot, copied)
