"""The parameters of queries, as pydantic checks them and as OpenAPI shows them."""

from typing import Any, Self

from fastapi import Request
from pydantic import BaseModel, ConfigDict, Field

from service.http.problems import validated
from sketches.timeline.period import Period


class Parameters(BaseModel):
    model_config = ConfigDict(extra="forbid")

    @classmethod
    def of(cls, request: Request, lenient: bool = False) -> Self:
        """A lenient route passes over a name that no query has."""
        known = {*cls.model_fields, *Period.__dataclass_fields__, "minus"}
        with validated():
            return cls.model_validate({n: x for n, x in request.query_params.items() if n in known or not lenient})

    @classmethod
    def described(cls) -> list[dict[str, Any]]:
        schema = cls.model_json_schema()
        return [
            {"name": name, "in": "query", "required": name in schema.get("required", ()), "schema": field}
            for name, field in reversed(schema["properties"].items())
        ]


class InRange(Parameters):
    start: str | None = Field(None, description="With windows: a time. By default, since.")
    end: str | None = Field(None, description="With windows: the time before which the range ends.")
    last: str | None = Field(None, description="With windows: from this long ago until now, as in 15m.")

    def period(self) -> Period:
        return Period.of(**{name: getattr(self, name, None) for name in Period.__dataclass_fields__})
