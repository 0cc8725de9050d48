"""The parameters of queries, as pydantic checks them and as OpenAPI shows them."""

from typing import Any, Self
from urllib.parse import parse_qsl

from fastapi import Depends, Request
from pydantic import BaseModel, ConfigDict, Field, create_model

from schatten_readers.read_as import EXPRESSIONS, READING_OPTIONS
from schatten_service.http import access
from schatten_service.http.problems import validated
from schatten_sketches.errors import Forbidden, InvalidInput, shown
from schatten_sketches.timeline.period import Period


def query_of(request: Request) -> dict[str, str]:
    """Return the query's parameters. One that is given twice is refused, since one of its values would be lost."""
    query: dict[str, str] = {}
    for name, value in request.query_params.multi_items():
        if name in EXPRESSIONS:
            raise InvalidInput(f"{name} cannot be given in a query string: set it in the matrix's reading")
        if query.setdefault(name, value) != value:
            raise InvalidInput(f"the parameter {shown(name)} is given twice, with different values")
    return query


def expressions_of(request: Request) -> dict[str, str]:
    """Return the `where` and `select` that the dashboard gives for one file. Only who may set a reading may do so."""
    header = request.headers.get("schatten-expressions")
    if header is None:
        return {}
    if request.scope["state"].get(access.ROLE, "all") != "all":
        raise Forbidden("where and select need SCHATTEN_TOKEN")
    return {name: text for name, text in parse_qsl(header) if name in EXPRESSIONS}


class Parameters(BaseModel):
    model_config = ConfigDict(extra="forbid")

    @classmethod
    def of(cls, request: Request) -> Self:
        with validated():
            return cls.model_validate(query_of(request))

    @classmethod
    def described(cls) -> list[dict[str, Any]]:
        schema = cls.model_json_schema()
        return [
            {"name": name, "in": "query", "required": name in schema.get("required", ()), "schema": field}
            for name, field in reversed(schema["properties"].items())
        ]


async def _refuse_any(request: Request) -> None:
    Parameters.of(request)


NO_PARAMETERS = [Depends(_refuse_any)]
"""The dependencies of a route that takes no parameters. FastAPI by itself would ignore any that are given."""


class InRange(Parameters):
    start: str | None = Field(None, description="With windows: a time. By default, since.")
    end: str | None = Field(None, description="With windows: the time before which the range ends.")
    last: str | None = Field(None, description="With windows: from this long ago until now, as in 15m.")

    def period(self) -> Period:
        return Period.of(**{name: getattr(self, name, None) for name in Period.__dataclass_fields__})


_READING_FIELDS: dict[str, Any] = {
    name: (option.annotation | None, Field(None, description=option.meaning))
    for name, option in READING_OPTIONS.items()
    if name not in EXPRESSIONS
}
Reading: Any = create_model("Reading", __base__=Parameters, **_READING_FIELDS)
"""The options for reading a body. None stands for one that is not given."""
