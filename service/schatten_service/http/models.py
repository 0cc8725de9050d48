"""The bodies of requests and replies, as OpenAPI shows them."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, field_validator, model_validator

from schatten_service.http.problems import MEDIA_TYPE
from schatten_service.matrices.matrix import Matrix
from schatten_service.sources.positions import LONGEST_STATE
from schatten_sketches.errors import printable
from schatten_sketches.settings import FindingType
from schatten_sketches.spec import KeyType, KindName, Shape, Spec
from schatten_sketches.timeline.times import duration_of, written
from schatten_sketches.timeline.windows import MAX_WINDOWS


class SpecFields(BaseModel):
    shape: Shape | None = Field(Spec.shape, description="[rows, cols]. A null side allows any index below 2^63.")
    size: int | tuple[int, int] = Field(Spec.size, description="Side of the sketch. A side that fits is kept whole.")
    blocks: int = Field(Spec.blocks, description="Hashes for each side. An update costs blocks² additions.")
    seed: int = Field(Spec.seed, description="Sketches add up only when their specs are equal.")
    kind: KindName = Spec.kind
    symmetric: bool = Field(Spec.symmetric, description="An update off the diagonal also applies to its mirror entry.")
    keys: KeyType = Field(Spec.keys, description='With "text", rows and columns are named by strings.')


class SettingFields(BaseModel):
    """A matrix's settings. `MatrixSettings` checks the values, so that every interface gives the same messages."""

    reading: Any = Field(None, description="Options for every batch.", examples=[{"columns": "row:src,col:dst"}])
    max_entries: Any = Field(None, description="How many entries a sum may hold before it becomes a sketch.")
    lateness: Any = Field(None, description="How long after its end a window may still be filling.", examples=["1m"])
    ignore: Any = Field(
        None, description="Findings leave out what these rules match.", examples=[[{"row": "backup-*"}]]
    )
    least: Any = Field(None, description="A volume finding needs at least this total.", examples=[0])
    reference: Any = Field(None, description="For whole rows: the matrix whose total is the normal for drift.")
    alarms_per_week: Any = Field(None, description="About how many findings an uneventful week may have.", examples=[1])
    most: Any = Field(None, description="A key whose total in a window reaches this is always a volume finding.")
    watch: Any = Field(None, description="The types of finding in use.", examples=[["reach:row", "volume", "drop"]])
    zone: Any = Field(None, description="The time zone of the stream's habits.", examples=["Europe/Berlin"])


class Changes(SettingFields):
    keep: int | None = Field(None, description="The newest this many windows.")


class NewMatrix(SpecFields, SettingFields):
    model_config = ConfigDict(extra="forbid", strict=True)

    window: int | None = Field(None, description="Seconds, or a duration such as 30m.", examples=["30m"])
    keep: int | None = Field(None, ge=1, le=MAX_WINDOWS, description="The newest this many windows: 1440 by default.")
    copy_of: str | None = Field(None, description="Instead of the other fields: start as a copy of this matrix.")

    @field_validator("window", mode="before", json_schema_input_type=str | int | None)
    @classmethod
    def _duration(cls, window: object) -> int | None:
        return None if window is None else duration_of("window", window)

    @model_validator(mode="after")
    def _copy_or_spec(self) -> Self:
        others = self.model_fields_set - {"copy_of"}
        if self.copy_of is not None and others:
            raise ValueError(f"a copy has the spec of its original: leave out {', '.join(sorted(others))}")
        return self

    def spec(self, existing: Matrix | None, max_bytes: int) -> Spec:
        """Return the spec that is asked for. With no size, a matrix that exists keeps the default that it was given."""
        given = self.model_dump(include=set(SpecFields.model_fields), exclude_unset=True)
        if existing and existing.spec in (Spec(**given), Spec.of(given, existing.bytes)):
            return existing.spec
        return Spec.of(given, max_bytes)

    def settings(self) -> dict[str, Any]:
        return {name: value for name in SettingFields.model_fields if (value := getattr(self, name)) is not None}


class MatrixInfo(SettingFields, SpecFields):
    name: str
    version: int = Field(description="Rises by one with each batch.")
    updates: int = Field(description="Accepted so far.")
    bytes: int = Field(description="Of its sketch. A small matrix takes less.")
    window: int | None = Field(description="In seconds.")
    keep: int | None
    since: str | None = Field(description="The end of the newest window that was dropped.")
    error: str | None = Field(
        None, description="Why it is quarantined, or skips most of its records.", exclude_if=lambda error: not error
    )

    @classmethod
    def of(cls, matrix: Matrix) -> Self:
        figures: dict[str, Any] = {"version": matrix.version, "updates": matrix.updates, "bytes": matrix.bytes}
        windows: dict[str, Any] = dict.fromkeys(("window", "keep", "since"))
        timeline = matrix.timeline
        if timeline:
            seconds, since = timeline.windowing.seconds, timeline.since
            windows = {"window": seconds, "keep": timeline.windowing.keep}
            windows["since"] = None if since is None else written(since * seconds)
        settings: dict[str, Any] = matrix.settings.to_dict() | {"max_entries": matrix.limit}
        error = matrix.error or matrix.skip_share.error
        return cls(name=matrix.name, error=error, **figures, **windows, **settings, **matrix.spec.to_dict())


class MatrixList(BaseModel):
    matrices: list[MatrixInfo]


class Accepted(BaseModel):
    accepted: int = Field(examples=[3])
    version: int = Field(examples=[7])
    skipped: int | None = Field(None, description="Only with skip_bad_lines: the lines that were left out.")
    note: str | None = Field(None, description="Only where there is a warning, or records were left out.")


class NewSource(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)

    topic: str
    start: str | int | float = Field("earliest", description="earliest, latest or a time. Only for a new source.")
    reading: Any = Field(None, description="Options that override the matrix's own.")


_Remark = Annotated[str, AfterValidator(lambda text: printable(text[:2000]))]


class SourceChange(BaseModel):
    """The fields from `is_following` on are a report, which replaces the last if any of them is given."""

    model_config = ConfigDict(extra="forbid", strict=True)

    start: str = Field(alias="from", description="The request is taken only if the source is here.")
    to: str | None = Field(None, description="Its new position.")
    state: str | None = Field(None, max_length=LONGEST_STATE, description="More text to store beside the position.")
    is_following: bool = Field(False, description="If so, 20 seconds with no report are an error.")
    lag: int | None = Field(None, ge=0, le=2**53)
    skipped: int = Field(0, ge=0, le=2**53)
    error: _Remark | None = None
    note: _Remark | None = None

    @property
    def report(self) -> dict[str, Any] | None:
        report = self.model_dump(exclude={"start", "to", "state"})
        return report if self.model_fields_set & report.keys() else None


class Source(BaseModel):
    name: str
    position: str
    state: str | None = Field(None, description="Only if it was asked for.")
    topic: str | None = Field(None, description="This and `reading` are only for a source that reads a topic.")
    reading: dict[str, Any] | None = None
    lag: int | None = Field(None, description="A topic's offsets or a log's bytes to be read; null if not known.")
    skipped: int | None = Field(None, description="The bad messages and lines that were skipped.")
    error: str | None = None
    note: str | None = Field(None, description="The reader's latest note on the data, or on what it skipped.")


class Sources(BaseModel):
    sources: list[Source]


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
    tolerance: float | None = Field(None, description="Only on a rank, which counts the singular values above it.")


class Series(BaseModel):
    series: list[Answer]


class Finding(BaseModel):
    type: FindingType
    score: float = Field(examples=[31.5])
    start: str = Field(examples=["2024-03-04T10:00:00Z"])
    end: str = Field(examples=["2024-03-04T10:30:00Z"])
    rows: list[str | int | None] = Field(description="Up to ten keys, the most significant first.")
    cols: list[str | int | None]
    summary: str = Field(examples=["src 10.0.3.7 reached 150 new dst in 30m; about 6 were expected"])


class MatrixFinding(Finding):
    matrix: str


class Findings(BaseModel):
    findings: list[MatrixFinding]
    pending: list[str] | None = Field(None, description="Only if some matrices could not be judged in time: which.")


class Entry(BaseModel):
    row: str | int | None
    col: str | int | None
    value: float


class Entries(BaseModel):
    entries: list[Entry]
    whole: bool = Field(description="False where a sketch has forgotten some of the answer.")
    count: int | None = Field(description="Of all the entries that match, whatever the limit; null if not whole.")
    note: str | None = Field(None, description="Only where it is not whole: what would help.")


class KeyWindow(BaseModel):
    start: str
    total: float | None = Field(description="The sum of the key's entries, or null in a sketch.")
    partners: int | None
    whole: bool
    most: float | None = Field(None, description="Only in a sketch: the total's magnitude is at most this.")
    partners_about: int | None = Field(None, description="Only in a sketch: an estimate, if the sample has the key.")


class KeyHistory(BaseModel):
    windows: list[KeyWindow]


class Window(BaseModel):
    start: str = Field(examples=["2024-03-04T10:00:00Z"])
    end: str = Field(examples=["2024-03-04T10:30:00Z"])
    updates: int
    frobenius: Answer | None
    top: Answer | None = Field(description="The largest singular value, if the kind can give it.")
    effective_rank: Answer | None = Field(None, description='Only for kind "rows".')
    score: float | None = Field(description="How far it stands out from earlier windows, once there are enough.")
    unusual: bool = Field(description="It has a finding.")
    findings: list[Finding]
    pending: bool | None = Field(None, description="Only while a long history is being judged: it has no verdict yet.")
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
    weight_error: float | None = Field(None, description="Only from a sketch: how far a weight may be off.")
    note: str | None = Field(None, description="Only where few keys or none can be listed, or named: why.")


class Vectors(BaseModel):
    vectors: list[Vector]


class Worker(BaseModel):
    address: str
    pid: int
    updates: int = Field(description="Applied since it joined.")


class BackupInfo(BaseModel):
    format: int = Field(description="The format version of the data directory.")
    copied: float | None = Field(description="The instant that the last finished backup holds, in epoch seconds.")


class ClusterInfo(BaseModel):
    leader: str
    workers: list[Worker]


class Problem(BaseModel):
    """RFC 9457."""

    type: str
    title: str
    status: int
    detail: str = Field(description="The cause, where it is, and how to fix it.")
    error: str | None = Field(None, description="The name of the Python client's exception.")
    cures: list[dict[str, Any]] | None = Field(None, description="Suggested options that would fix it, with reasons.")
    position: str | None = Field(None, description="Only if `from` is wrong: the source's actual position.")


NAME = {"name": "name", "in": "path", "required": True, "schema": {"type": "string"}, "example": "traffic"}
PROBLEMS: dict[int | str, dict[str, Any]] = {
    status: {"description": "A problem", "content": {MEDIA_TYPE: {"schema": Problem.model_json_schema()}}}
    for status in ("4XX", "5XX")
}


def request_body(content: dict[str, dict[str, Any]], required: bool = True) -> dict[str, Any]:
    """Describe a body that a route reads for itself."""
    return {"requestBody": {"required": required, "content": content}}
