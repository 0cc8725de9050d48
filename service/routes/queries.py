"""One route for each question."""

import json
from typing import Any

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from service import models
from service.coordinator import Coordinator
from service.problems import describe
from service.routes.direct import DirectRoute
from sketches import questions
from sketches.errors import InvalidInput
from sketches.functions import FUNCTIONS
from sketches.questions import DEFAULT_CONFIDENCE, Method, Query, Question


class Common(BaseModel):
    model_config = ConfigDict(extra="forbid")

    confidence: float = Field(DEFAULT_CONFIDENCE, description="The level of the interval, between 0 and 1.")
    method: Method | None = Field(None, description="Forces an estimator.")
    minus: str | None = Field(None, description="Asks about this matrix minus that one.")


class Schatten(Common):
    """(Σσ^p)^(1/p): the nuclear norm at p = 1, Frobenius at 2, the operator norm at inf."""

    p: float = Field(description="Any number above 0, or inf.", examples=[4])


class KyFan(Common):
    """The sum of the k largest singular values."""

    k: int = Field(examples=[10])


class Rank(Common):
    """The count of singular values above a tolerance: by default, that of rounding."""

    tol: float | None = Field(None, description="Absolute.")
    rtol: float | None = Field(None, description="Relative to the largest singular value.")


class StableRank(Common):
    """Σσ² / σ₁²."""


class Entropy(Common):
    """−Σ q ln q, with q = σ² / Σσ²."""


class EffectiveRank(Common):
    """exp(−Σ q ln q), with q = σ / Σσ."""


class SpectralSum(Common):
    """Σ f(σ), for a named function."""

    f: str = Field(examples=["huber"], json_schema_extra={"enum": list(FUNCTIONS)})
    c: float = Field(1.0, description="The scale of an M-estimator, or the noise level of a shrinker.")
    alpha: float | None = Field(None, description="For a shrinker: short side over long side. 1 by default.")


class SingularValues(Common):
    """The k largest singular values."""

    k: int = Field(examples=[5])


def add_routes(router: APIRouter, coordinator: Coordinator) -> None:
    def add(parameters: type[Common]) -> None:
        question: type[Question] = getattr(questions, parameters.__name__)
        listed = question is questions.SingularValues

        async def ask(request: Request) -> Response:
            matrix = coordinator.catalogue[request.path_params["name"]]
            try:
                own = vars(parameters.model_validate(dict(request.query_params)))
            except ValidationError as error:
                raise InvalidInput(describe(error.errors())) from None
            confidence, method, minus = own.pop("confidence"), own.pop("method"), own.pop("minus")
            other = None if minus is None else coordinator.catalogue[minus]
            found = await coordinator.questions.ask(matrix, Query(question(**own), confidence, method), other)
            answers = [answer.to_dict() for answer in found]
            return Response(json.dumps({"values": answers} if listed else answers[0]), media_type="application/json")

        router.add_api_route(
            f"/v1/matrices/{{name}}/{question.route}",
            ask,
            methods=["GET"],
            route_class_override=DirectRoute,
            name=question.route.replace("-", "_"),
            description=parameters.__doc__,
            response_model=models.Answers if listed else models.Answer,
            openapi_extra={"parameters": [models.NAME, *_described(parameters)]},
        )

    for parameters in Common.__subclasses__():
        add(parameters)


def _described(parameters: type[Common]) -> list[dict[str, Any]]:
    schema = parameters.model_json_schema()
    return [
        {"name": name, "in": "query", "required": name in schema.get("required", ()), "schema": field}
        for name, field in reversed(schema["properties"].items())
    ]
