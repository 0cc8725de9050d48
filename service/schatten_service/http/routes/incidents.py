"""Listing and handling incidents, and the test of notices."""

from typing import Literal

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, ConfigDict, Field

from schatten_service.coordinator import Coordinator
from schatten_service.http import bodies, models
from schatten_service.http.problems import validated
from schatten_service.http.routes.long_work import long_reply, while_connected
from schatten_service.http.routes.parameters import NO_PARAMETERS, InRange
from schatten_service.incidents.incident import Judgement, State
from schatten_sketches.errors import Conflict
from schatten_sketches.settings import FindingType
from schatten_sketches.spec import SideName

LONGEST_NOTE, LONGEST_BODY = 4000, 1 << 16  # characters, and bytes


class WhichIncidents(InRange):
    matrix: str | None = Field(None, description="Only those of this matrix.")
    state: State | None = None
    limit: int = Field(100, ge=1, le=10_000, description="The newest this many.")


class Handling(BaseModel):
    """Only the fields that are given change. null clears a verdict or a note."""

    model_config = ConfigDict(extra="forbid", strict=True)

    state: Literal["acknowledged", "resolved"] = "acknowledged"
    verdict: Judgement | None = None
    note: str | None = Field(None, max_length=LONGEST_NOTE)


class Incident(BaseModel):
    id: str
    matrix: str
    state: State
    type: FindingType
    key: str | int | None = Field(description="The culprit, if a key is.")
    side: SideName | None
    keys: list[str | int] = Field(description="The culprit, and the keys that acted with it.")
    summary: str
    score: float = Field(description="The highest of its findings.")
    start: str
    end: str | None = Field(description="Set once it is resolved.")
    findings: list[models.Finding]
    withdrawn: bool = Field(description="None of its findings stands any longer.")
    verdict: Judgement | None
    note: str | None


class Incidents(BaseModel):
    incidents: list[Incident]
    pending: list[str] | None = Field(None, description="Only if some matrices could not be judged in time: which.")


class Delivery(BaseModel):
    receiver: str = Field(examples=["receiver 1 (Slack)"])
    error: str | None


class Deliveries(BaseModel):
    deliveries: list[Delivery]


_HANDLING = {"schema": Handling.model_json_schema(), "example": {"state": "acknowledged", "verdict": "real"}}


def add_routes(router: APIRouter, coordinator: Coordinator) -> None:
    incidents, outbox = coordinator.incidents, coordinator.outbox

    @router.get("/v1/incidents", response_model=Incidents, openapi_extra={"parameters": WhichIncidents.described()})
    async def list_incidents(request: Request) -> Response:
        """The incidents of all matrices, the newest first."""
        given = WhichIncidents.of(request)
        period, pending = given.period(), await while_connected(request, coordinator.findings.not_current(given.matrix))
        found = await incidents.listed(given.matrix, given.state, period, given.limit)
        body = {"incidents": found} | ({"pending": pending} if pending else {})
        return await long_reply(coordinator.runner, body, len(found))

    @router.get("/v1/incidents/{id}", dependencies=NO_PARAMETERS)
    async def describe_incident(id: str) -> Incident:
        matrix, incident = await incidents.find(id)
        return Incident(**incident.to_dict(matrix.name))

    @router.patch(
        "/v1/incidents/{id}",
        dependencies=NO_PARAMETERS,
        openapi_extra=models.request_body({"application/json": _HANDLING}),
    )
    async def handle_incident(id: str, request: Request) -> Incident:
        """Acknowledges or resolves an incident, or records a verdict or a note."""
        with validated():
            given = Handling.model_validate_json(await bodies.whole(request, LONGEST_BODY))
        return Incident(**await incidents.change(id, given.model_dump(exclude_unset=True)))

    @router.post("/v1/notices/test", dependencies=NO_PARAMETERS)
    async def send_test_notice() -> Deliveries:
        """Sends a notice to each receiver in SCHATTEN_NOTIFY, and says whether it was taken."""
        if not outbox.receivers:
            raise Conflict("the service has no receivers: start it with Apprise URLs in SCHATTEN_NOTIFY")
        causes = await outbox.test()
        return Deliveries(deliveries=[Delivery(receiver=name, error=cause) for name, cause in causes.items()])
