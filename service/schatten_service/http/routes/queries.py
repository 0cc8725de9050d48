"""One route for each question."""

import json
from collections.abc import Awaitable, Callable
from operator import methodcaller
from typing import Any

from fastapi import APIRouter, Request, Response
from pydantic import Field

from schatten_service.coordinator import Coordinator
from schatten_service.http import models
from schatten_service.http.routes.long_work import while_connected
from schatten_service.http.routes.parameters import InRange
from schatten_service.read.questions import Subject
from schatten_sketches import questions
from schatten_sketches.errors import InvalidInput
from schatten_sketches.estimators.cost import READ_SECONDS
from schatten_sketches.questions import DEFAULT_CONFIDENCE, Method, Metric, Query, Question
from schatten_sketches.questions.functions import FUNCTIONS


class Asking(InRange):
    confidence: float = Field(DEFAULT_CONFIDENCE, description="The level of the interval, between 0 and 1.")
    center: bool = Field(False, description="For whole rows: subtracts their mean first.")
    offset: str | None = Field(None, description="With windows: moves the other matrix's range back, as in 1d.")
    half_life: str | None = Field(None, description="With windows: halves a window's weight at this age.")
    step: str | None = Field(None, description="With windows: gives a series, with one answer for each step.")


class Distance(Asking):
    """How far these rows lie from another matrix's, whatever their number and scale."""

    to: str = Field(description="The other matrix. With no offset, its total.", examples=["traffic"])
    metric: Metric = Field("trace", description="The share of the energy that has moved; or the largest log ratio.")


class Svd(InRange):
    """The factors of a matrix that is held exactly, as numpy's .npz: `s`, `vt` and `cols`, and `u` and `rows`."""

    k: int = Field(examples=[10])
    center: bool = Field(False, description="For whole rows: gives their principal components.")
    minus: str | None = Field(None, description="Asks about this matrix minus that one.")
    offset: str | None = None
    half_life: str | None = None


class Common(Asking):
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


class Components(Common):
    """The fewest singular values whose squares hold a share of the squared Frobenius norm."""

    share: float = Field(description="Above 0 and at most 1.", examples=[0.9])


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


class SingularVectors(Common):
    """The rows and columns behind each of the k largest singular values."""

    k: int = 1
    limit: int = Field(10, description="Of the keys that are listed on each side.")


_LISTS: dict[type, tuple[str, type]] = {
    SingularValues: ("values", models.Answers),
    SingularVectors: ("vectors", models.Vectors),
}
"""The questions whose answer is a list: its name in the reply, and the reply's model."""


def _endpoint(coordinator: Coordinator, parameters: type[Common]) -> Callable[[Request], Awaitable[Response]]:
    question: type[Question] = getattr(questions, parameters.__name__)
    own = parameters.model_fields.keys() - Common.model_fields.keys()

    async def ask(request: Request) -> Response:
        matrix, given = coordinator.catalogue[request.path_params["name"]], parameters.of(request)
        subject = Subject(matrix, None if given.minus is None else coordinator.catalogue[given.minus], given.period())
        query = Query(
            question(**{name: getattr(given, name) for name in own}), given.confidence, given.method, given.center
        )
        reply: Any
        if subject.period.step:
            if parameters in _LISTS:
                raise InvalidInput(f"step does not apply to {question.route}: ask for each range")
            reply = {"series": await while_connected(request, coordinator.questions.series(subject, query))}
        else:
            answers = coordinator.questions.remembered(subject, query)
            answers = answers or await while_connected(request, coordinator.questions.ask(subject, query))
            reply = {_LISTS[parameters][0]: answers} if parameters in _LISTS else answers[0]
        return _json(reply)

    return ask


def _json(reply: Any) -> Response:
    return Response(json.dumps(reply, default=methodcaller("to_dict")), media_type="application/json")


def add_routes(router: APIRouter, coordinator: Coordinator) -> None:
    @router.get(
        "/v1/matrices/{name}/distance",
        description=Distance.__doc__,
        response_model=models.Answer | models.Series,
        openapi_extra={"parameters": Distance.described()},
    )
    async def distance(name: str, request: Request) -> Response:
        matrix, given = coordinator.catalogue[name], Distance.of(request)
        question, period = questions.Distance(given.metric, given.confidence, given.center), given.period()
        asked = coordinator.distances.between(matrix, coordinator.catalogue[given.to], period, question)
        answers = await while_connected(request, asked)
        return _json({"series": answers} if period.step else answers[0])

    @router.get(
        "/v1/matrices/{name}/svd",
        description=Svd.__doc__,
        response_class=Response,
        responses={200: {"content": {"application/octet-stream": {}}}},
        openapi_extra={"parameters": Svd.described()},
    )
    async def svd(name: str, request: Request) -> Response:
        matrix, given = coordinator.catalogue[name], Svd.of(request)
        subject = Subject(matrix, None if given.minus is None else coordinator.catalogue[given.minus], given.period())
        query = Query(questions.Svd(given.k), center=given.center)
        (factors,) = await while_connected(request, coordinator.questions.ask(subject, query))
        data = await coordinator.runner.in_thread(factors.to_bytes, READ_SECONDS * factors.vt.nbytes)
        return Response(
            data, 200, {"Content-Disposition": f'attachment; filename="{name}.npz"'}, "application/octet-stream"
        )

    for parameters in Common.__subclasses__():
        route = getattr(questions, parameters.__name__).route
        described = [one for one in parameters.described() if one["name"] != "step" or parameters not in _LISTS]
        router.add_api_route(
            f"/v1/matrices/{{name}}/{route}",
            _endpoint(coordinator, parameters),
            methods=["GET"],
            name=route.replace("-", "_"),
            description=parameters.__doc__,
            response_model=_LISTS[parameters][1] if parameters in _LISTS else models.Answer | models.Series,
            openapi_extra={"parameters": [models.NAME, *described]},
        )
