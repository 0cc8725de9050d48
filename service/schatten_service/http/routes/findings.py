"""The findings of all matrices, and the two questions on one key."""

from functools import partial
from typing import Any

from fastapi import APIRouter, Request, Response
from pydantic import Field

from schatten_service.coordinator import Coordinator
from schatten_service.http import models
from schatten_service.http.routes.long_work import long_reply, while_connected
from schatten_service.http.routes.parameters import InRange
from schatten_service.read.questions import Subject
from schatten_sketches.settings import FindingType
from schatten_sketches.timeline.one_key import Selection


class WhichFindings(InRange):
    matrix: str | None = Field(None, description="Only those of this matrix.")
    type: FindingType | None = None
    limit: int = Field(100, ge=1, le=10_000, description="The newest this many.")


class OneKey(InRange):
    row: str | None = Field(None, description="A key, a glob or a network.")
    col: str | None = None


class WhichEntries(OneKey):
    limit: int = Field(100, ge=1, le=100_000, description="The largest this many, by magnitude.")


def add_routes(router: APIRouter, coordinator: Coordinator) -> None:
    reply = partial(long_reply, coordinator.runner)

    def route(path: str, parameters: type[InRange], model: type) -> Any:
        return router.get(path, response_model=model, openapi_extra={"parameters": parameters.described()})

    def asked(name: str, given: OneKey) -> tuple[Subject, Selection]:
        matrix = coordinator.catalogue[name]
        return Subject(matrix, None, given.period()), Selection.of(matrix.spec, given.row, given.col)

    @route("/v1/findings", WhichFindings, models.Findings)
    async def list_findings(request: Request) -> Response:
        """What happened and who did it, in all matrices, the newest window first."""
        given = WhichFindings.of(request)
        work = coordinator.findings.listed(given.matrix, given.type, given.period(), given.limit)
        found, pending = await while_connected(request, work)
        body: dict[str, Any] = {"findings": [one.to_dict() for one in found]}
        return await reply(body | ({"pending": pending} if pending else {}), len(found))

    @route("/v1/matrices/{name}/entries", WhichEntries, models.Entries)
    async def list_entries(name: str, request: Request) -> Response:
        """The largest entries of a row, of a col or of the whole matrix."""
        given = WhichEntries.of(request)
        body = await while_connected(request, coordinator.keys.entries(*asked(name, given), given.limit))
        return await reply(body, len(body["entries"]))

    @route("/v1/matrices/{name}/history", OneKey, models.KeyHistory)
    async def key_history(name: str, request: Request) -> Response:
        """One row's or col's total and partners in each window in which it has entries, oldest first."""
        windows = await while_connected(request, coordinator.keys.history(*asked(name, OneKey.of(request))))
        return await reply({"windows": windows}, len(windows))
