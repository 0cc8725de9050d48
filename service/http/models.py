"""The bodies of requests and replies, as OpenAPI shows them."""

from typing import Any, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from service.http.problems import MEDIA_TYPE
from service.matrices.matrix import Matrix
from sketches.spec import KeyType, KindName, Shape, Spec
from sketches.timeline.times import duration_of, written
from sketches.timeline.windows import MOST_WINDOWS


class SpecFields(BaseModel):
    shape: Shape | None = Field(Spec.shape, description="[rows, cols]. A null side allows any index below 2^63.")
    size: int | tuple[int, int] = Field(Spec.size, description="Side of the sketch. A side that fits is kept whole.")
    blocks: int = Field(Spec.blocks, description="Hashes for each side. An update costs blocks² additions.")
    seed: int = Field(Spec.seed, description="Sketches add up only when their specs are equal.")
    kind: KindName = Spec.kind
    symmetric: bool = Field(Spec.symmetric, description="An update off the diagonal also applies to its mirror entry.")
    keys: KeyType = Field(Spec.keys, description='With "text", rows and columns are named by strings.')


class NewMatrix(SpecFields):
    model_config = ConfigDict(extra="forbid", strict=True)

    window: int | None = Field(None, description="Seconds, or a duration such as 30m.", examples=["30m"])
    keep: int | None = Field(None, ge=1, le=MOST_WINDOWS, description="The newest this many windows: 1440 by default.")
    copy_of: str | None = Field(None, description="Instead of the other fields: start as a copy of this matrix.")

    @field_validator("window", mode="before", json_schema_input_type=str | int | None)
    @classmethod
    def _duration(cls, window: object) -> int | None:
        return None if window is None else duration_of("window", window)

    @model_validator(mode="after")
    def _copy_or_spec(self) -> Self:
        if self.copy_of is not None and (others := self.model_fields_set - {"copy_of"}):
            raise ValueError(f"a copy has the spec of its original: leave out {', '.join(sorted(others))}")
        return self

    def spec(self) -> Spec:
        return Spec(**self.model_dump(include=set(SpecFields.model_fields)))


class MatrixInfo(SpecFields):
    name: str
    version: int = Field(description="Rises by one with each batch.")
    updates: int = Field(description="Accepted so far.")
    bytes: int = Field(description="Of its sketch. A small matrix takes less.")
    window: int | None = Field(description="In seconds.")
    keep: int | None
    since: str | None = Field(description="The end of the newest window that was dropped.")
    error: str | None = Field(None, description="Only if it is set aside: why.", exclude_if=lambda error: not error)

    @classmethod
    def of(cls, matrix: Matrix) -> Self:
        figures = {"version": matrix.version, "updates": matrix.updates, "bytes": matrix.bytes}
        windows: dict[str, Any] = dict.fromkeys(("window", "keep", "since"))
        if timeline := matrix.timeline:
            seconds, since = timeline.windowing.seconds, timeline.since
            windows = {"window": seconds, "keep": timeline.windowing.keep}
            windows["since"] = None if since is None else written(since * seconds)
        return cls(name=matrix.name, error=matrix.error, **figures, **windows, **matrix.spec.to_dict())  # type: ignore[arg-type]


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
    start: str | None = Field(None, description="Only for a range: of the whole windows that it covers.")
    end: str | None = None


class Series(BaseModel):
    series: list[Answer]


class Window(BaseModel):
    start: str = Field(examples=["2024-03-04T10:00:00Z"])
    end: str = Field(examples=["2024-03-04T10:30:00Z"])
    updates: int
    frobenius: Answer | None
    top: Answer | None = Field(description="The largest singular value, if the kind can give it.")
    score: float | None = Field(description="How far it stands out from earlier windows, once there are enough.")
    unusual: bool
    complete: bool = Field(description="The clock has passed its end.")


class Windows(BaseModel):
    windows: list[Window]


class Answers(BaseModel):
    values: list[Answer]


class Weighted(BaseModel):
    key: str | int | None = Field(description="null for a name that is not known.", examples=["10.0.0.7"])
    weight: float = Field(description="Its entry in the unit singular vector.", examples=[0.71])


class Vector(BaseModel):
    value: Answer
    rows: list[Weighted]
    cols: list[Weighted]
    row_share: float = Field(description="The sum of the listed weights' squares.")
    col_share: float
    note: str | None = Field(None, description="Only where keys cannot be listed, or named: why.")


class Vectors(BaseModel):
    vectors: list[Vector]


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
    """Describe a body that a route reads for itself."""
    return {"requestBody": {"required": required, "content": content}}
