"""The routes that only the dashboard uses. They are not public, and none waits for an answer or a verdict."""

import json
from functools import partial
from typing import Any, Literal

from fastapi import APIRouter, Request, Response
from pydantic import Field

from schatten_readers.read_as import READING_OPTIONS
from schatten_service.coordinator import Coordinator
from schatten_service.http import access, bodies
from schatten_service.http.budget import Budget
from schatten_service.http.routes.findings import WhichFindings
from schatten_service.http.routes.incidents import WhichIncidents
from schatten_service.http.routes.parameters import InRange, Parameters, Reading, expressions_of
from schatten_service.incidents.incident import State
from schatten_service.read.findings import Found
from schatten_service.read.overview import overview_of
from schatten_service.write.preview import NewMatrixChoices, preview_for_existing, preview_for_new
from schatten_sketches.findings.ignore import rules_on
from schatten_sketches.spec import SIDES, SideName, Spec
from schatten_sketches.timeline.times import named_time

PARSING_SECONDS = 1e-8  # for each byte of a body
RULE_SECONDS = 2e-4  # for matching one rule
UNRESOLVED: tuple[State, ...] = ("open", "acknowledged")
MAX_UNRESOLVED = 200  # of each of those states, that are listed


class Charting(InRange):
    around: str | None = None
    bars: int = Field(400, ge=10, le=2000)


class Previewing(Reading):  # type: ignore[misc]
    matrix: str | None = None
    """The matrix that the body would be added to, or None for a new matrix."""
    share: float = Field(1, gt=0, le=1)
    window: str | None = None
    holds: Literal["updates", "vectors"] | None = None
    keys: Literal["text", "integer"] | None = None
    symmetric: bool = False


class Ignoring(Parameters):
    side: SideName
    key: str
    time: int
    """The start of a window."""


class Replacing(Parameters):
    by: str
    """The matrix that takes over the name."""


def _json(reply: dict[str, Any]) -> Response:
    return Response(json.dumps(reply), media_type="application/json", headers={"Cache-Control": "no-store"})


def _with_culprit(found: Found) -> dict[str, Any]:
    finding = found.finding
    more = {"unlisted": finding.unlisted, "more": dict(zip(SIDES, finding.more, strict=True))}
    return found.to_dict() | {"key": finding.key, "side": finding.side or "row"} | more


def add_routes(router: APIRouter, coordinator: Coordinator, budget: Budget) -> None:
    catalogue, limit = coordinator.catalogue, coordinator.settings.max_body
    route = partial(router.get, include_in_schema=False)

    @route("/v1/dashboard/overview")
    async def overview(request: Request) -> Response:
        role = request.scope["state"].get(access.ROLE, "all")
        service = {
            "role": role,
            "readiness_failures": list(coordinator.readiness_failures()),
            "workers": [
                [connection.address, connection.link.pid, connection.updates]
                for connection in coordinator.pool.connections.values()
            ],
            "copied": coordinator.snapshots.lineage.copied,
            "failing_receivers": coordinator.outbox.failures,
            "max_body": limit,
        }
        origin = coordinator.snapshots.lineage.directory_id
        return _json(service | overview_of(catalogue, coordinator.incidents, coordinator.sources, origin))

    @route("/v1/dashboard/findings")
    async def findings_so_far(request: Request) -> Response:
        given = WhichFindings.of(request)
        found = coordinator.findings.so_far(given.matrix, given.type, given.period(), given.limit + 1)
        return _json({"findings": list(map(_with_culprit, found[: given.limit])), "more": len(found) > given.limit})

    @route("/v1/dashboard/incidents")
    async def incidents_so_far(request: Request) -> Response:
        """Lists all the unresolved ones, and the newest `limit` of the others."""
        given = WhichIncidents.of(request)
        listed = partial(coordinator.incidents.listed, given.matrix, period=given.period())
        unresolved = [one for state in UNRESOLVED for one in await listed(state=state, limit=MAX_UNRESOLVED)]
        resolved = await listed(state="resolved", limit=given.limit + 1)
        brief = [one | {"findings": len(one["findings"]), "keys": []} for one in unresolved + resolved[: given.limit]]
        tally = given.matrix and await coordinator.incidents.tally(catalogue.find(given.matrix))
        return _json({"incidents": brief, "more": len(resolved) > given.limit, "tally": tally and tally._asdict()})

    @route("/v1/dashboard/series/{name}")
    async def series_of_incident(name: str) -> Response:
        return _json({"series": await coordinator.incidents.chart(*await coordinator.incidents.find(name))})

    @route("/v1/dashboard/chart/{name}")
    async def chart(name: str, request: Request) -> Response:
        given = Charting.of(request)
        around = given.around if given.around in (None, "newest") else named_time("around", given.around)
        return _json(await coordinator.charts.of(catalogue[name], given.period(), around, given.bars))

    @route("/v1/dashboard/rules/{name}")
    async def rules_on_key(name: str, request: Request) -> Response:
        """Lists the ignore rules that cover a key, wholly or with some partners."""
        matrix, given = catalogue[name], Ignoring.of(request)
        work = partial(rules_on, matrix.settings.ignore, SIDES.index(given.side), given.key, given.time, matrix.spec)
        rules = await coordinator.runner.in_thread(work, RULE_SECONDS * len(matrix.settings.ignore))
        return _json({"rules": [rule.to_dict() for rule in rules]})

    @router.post("/v1/dashboard/preview", include_in_schema=False)
    async def preview(request: Request) -> Response:
        """Says how a body would be read, and stores nothing."""
        given = Previewing.of(request)
        reading = given.model_dump(include=set(READING_OPTIONS), exclude_none=True) | expressions_of(request)
        matrix = None if given.matrix is None else catalogue[given.matrix]
        await coordinator.limits.require_for_batch()
        async with bodies.Upload(request, limit, budget) as body:
            if matrix:
                work = partial(preview_for_existing, body, reading, limit, matrix, given.share)
            else:
                work = partial(
                    preview_for_new,
                    body,
                    reading,
                    limit,
                    NewMatrixChoices(given.window, given.holds, given.keys, given.symmetric, given.share),
                )
            found = await coordinator.runner.in_thread(work, PARSING_SECONDS * len(body))
        if not matrix:
            fields = {name: value for name, value in found["spec"].items() if name not in ("window", "keep")}
            await coordinator.limits.require_for_matrix(Spec(**fields))
        return _json(found)

    @router.post("/v1/dashboard/replace/{name}", status_code=204, include_in_schema=False)
    async def replace_matrix(name: str, request: Request) -> None:
        await catalogue.replace(name, Replacing.of(request).by)
