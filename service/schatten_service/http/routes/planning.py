"""The planner's route."""

import asyncio
from typing import Any

from fastapi import APIRouter, Request
from pydantic import BaseModel, Field

from schatten_service.http.models import SpecFields
from schatten_service.http.routes.parameters import Parameters
from schatten_service.settings import Settings
from schatten_sketches.estimators import planner
from schatten_sketches.spec import KindName


class Goal(Parameters):
    rows: int = Field(examples=[100_000])
    cols: int = Field(examples=[100_000])
    error: float = Field(planner.Goal.error, description="Relative.")
    p: float | None = Field(None, description="For a Schatten norm.", examples=[4])
    k: int | None = Field(None, description="For a Ky Fan norm.")
    rank: int | None = Field(None, description="The largest rank to be found.")
    kind: KindName = planner.Goal.kind
    confidence: float = planner.Goal.confidence
    entries: int | None = Field(None, description="The most that will ever be touched, if you know.")


class Plan(BaseModel):
    spec: SpecFields | None = Field(description="Ready for PUT.")
    bytes: int | None
    achievable: bool
    reason: str


def add_routes(router: APIRouter, settings: Settings) -> None:
    @router.get("/v1/plan", response_model=Plan, openapi_extra={"parameters": Goal.described()})
    async def plan(request: Request) -> Any:
        """The spec that reaches an error on any matrix of a shape, or why none within the limits can."""
        return await asyncio.to_thread(planner.plan, planner.Goal(**vars(Goal.of(request))), settings.max_sketch)
