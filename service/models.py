"""The bodies of requests and replies, as OpenAPI shows them."""

from typing import Any, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from service.matrix import Matrix
from service.problems import MEDIA_TYPE
from sketches.spec import Keys, KindName, Shape, Spec


class SpecFields(BaseModel):
    shape: Shape | None = Field(Spec.shape, description="[rows, cols]. A null side allows any index below 2^63.")
    size: int | tuple[int, int] = Field(Spec.size, description="Side of the sketch. A side that fits is kept whole.")
    blocks: int = Field(Spec.blocks, description="Hashes for each side. An update costs blocks² additions.")
    seed: int = Field(Spec.seed, description="Sketches add up only when their specs are equal.")
    kind: KindName = Spec.kind
    symmetric: bool = Field(Spec.symmetric, description="An update off the diagonal also applies to its mirror entry.")
    keys: Keys = Field(Spec.keys, description='With "text", rows and columns are named by strings.')


class NewMatrix(SpecFields):
    model_config = ConfigDict(extra="forbid", strict=True)

    copy_of: str | None = Field(None, description="Instead of the other fields: start as a copy of this matrix.")

    @model_validator(mode="after")
    def _copy_or_spec(self) -> Self:
        if self.copy_of is not None and (others := self.model_fields_set - {"copy_of"}):
            raise ValueError(f"a copy has the spec of its original: leave out {', '.join(sorted(others))}")
        return self

    def spec(self) -> Spec:
        return Spec(**self.model_dump(exclude={"copy_of"}))


class MatrixInfo(SpecFields):
    name: str
    version: int = Field(description="Rises by one with each batch.")
    updates: int = Field(description="Accepted so far.")
    bytes: int = Field(description="Of its sketch. A small matrix takes less.")

    @classmethod
    def of(cls, matrix: Matrix) -> Self:
        figures = {"version": matrix.version, "updates": matrix.updates, "bytes": matrix.bytes}
        return cls(name=matrix.name, **figures, **matrix.spec.to_dict())  # type: ignore[arg-type]


class MatrixList(BaseModel):
    matrices: list[MatrixInfo]


class Accepted(BaseModel):
    accepted: int = Field(examples=[3])
    version: int = Field(examples=[7])
    skipped: int | None = Field(None, description="Only with skip_bad_lines: the lines that were left out.")
    note: str | None = Field(None, description="Only where the reading is a guess, or has a warning.")


class Answer(BaseModel):
    estimate: float = Field(examples=[103.4])
    lower: float = Field(examples=[97.1])
    upper: float = Field(examples=[109.0])
    confidence: float = Field(examples=[0.95])
    method: str = Field(examples=["spectrum"])
    version: int = Field(examples=[7])
    note: str | None = Field(None, description="Only on a wide answer: what would narrow it.")


class Answers(BaseModel):
    values: list[Answer]


class Worker(BaseModel):
    address: str
    pid: int
    updates: int = Field(description="Applied since it joined.")


class ClusterInfo(BaseModel):
    workers: list[Worker]


class Problem(BaseModel):
    """RFC 9457."""

    type: str
    title: str
    status: int
    detail: str = Field(description="The cause, where it is, and the cure.")
    error: str | None = Field(None, description="The name of the Python client's exception.")
    cures: list[dict[str, Any]] | None = Field(None, description="The options that would cure it, each with a reason.")


NAME = {"name": "name", "in": "path", "required": True, "schema": {"type": "string"}, "example": "traffic"}
PROBLEMS: dict[int | str, dict[str, Any]] = {
    status: {"description": "A problem", "content": {MEDIA_TYPE: {"schema": Problem.model_json_schema()}}}
    for status in ("4XX", "5XX")
}


def request_body(content: dict[str, dict[str, Any]], required: bool = True) -> dict[str, Any]:
    """Describes a body that a route reads for itself."""
    return {"requestBody": {"required": required, "content": content}}
