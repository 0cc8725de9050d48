"""The flags that several commands share."""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

from schatten_readers.read_as import READING_OPTIONS, ReadAs
from schatten_sketches.errors import InvalidInput, shown

Name = Annotated[str, Argument(help="The matrix.", show_default=False)]
Files = Annotated[
    list[str], Argument(help="Updates in any format, or sketch files; - is standard input.", show_default=False)
]
Url = Annotated[str | None, Option(help="The service: SCHATTEN_URL, or http://127.0.0.1:8000.", show_default=False)]
Output = Annotated[
    Path,
    Option(
        "--output", "-o", help="The sketch file to write. A name that ends in .zst is compressed.", show_default=False
    ),
]
Detail = Annotated[
    Literal["values", "entries", "keys"],
    Option(help="With values, the file leaves out the entries of a small matrix. With keys, it has keys and names."),
]
Json = Annotated[bool, Option("--json", help="Print JSON.")]


def _query_option(meaning: str, *names: str) -> Any:
    return Option(*names, help=meaning, rich_help_panel="Questions")


def _reading_option(meaning: str, *names: str) -> Any:
    return Option(*names, help=meaning, rich_help_panel="Reading")


def _sketch_option(meaning: str, *names: str) -> Any:
    return Option(*names, help=meaning, rich_help_panel="The sketch")


def _time_option(meaning: str) -> Any:
    return Option(help=meaning, rich_help_panel="Time")


def _finding_option(meaning: str) -> Any:
    return Option(help=meaning, rich_help_panel="Findings")


Row = Annotated[str | None, Option(help="The row's key, a glob or a network.", show_default=False)]
Col = Annotated[str | None, Option(help="The col's key, a glob or a network.", show_default=False)]
HalfLife = Annotated[str | None, _time_option("Halve a window's weight at this age.")]
Step = Annotated[str | None, _time_option("Answer for each step of this length.")]
Offset = Annotated[str | None, _time_option("Move the range of --minus back by this long.")]
MultiPass = Annotated[bool, _reading_option("Even p, in p/2 passes and little memory.", "--multi-pass")]
RowOrder = Annotated[bool, _reading_option("Even p, from a sparse file sorted by row.", "--row-order")]
Scheduler = Annotated[str | None, _reading_option("Read the files on this Dask cluster.")]


@dataclass(frozen=True)
class QueryFlags:
    p: Annotated[list[float] | None, _query_option("A Schatten norm; inf is the operator norm. Repeatable.", "--p")] = (
        None
    )
    ky_fan: Annotated[list[int] | None, _query_option("The sum of this many top singular values. Repeatable.")] = None
    components: Annotated[
        list[float] | None, _query_option("How many components hold this share of the energy, such as 0.9. Repeatable.")
    ] = None
    svd: Annotated[int | None, _query_option("Save this many factors in the file of --output.")] = None
    output: Annotated[Path | None, _query_option("For --svd: the .npz file to write.", "--output", "-o")] = None
    tol: Annotated[float | None, _query_option("The rank counts singular values above this.")] = None
    rtol: Annotated[float | None, _query_option("Or above this share of the largest.")] = None
    vectors: Annotated[int | None, _query_option("Name the rows and columns behind this many top singular values.")] = (
        None
    )
    confidence: Annotated[float, _query_option("The level of the intervals.")] = 0.95
    method: Annotated[str | None, _query_option("For the Schatten norms: cycles, spectrum or embedding.")] = None
    center: Annotated[bool, _query_option("For whole rows: subtract their mean first.", "--center")] = False
    plot: Annotated[Path | None, _query_option("Draw the spectrum and its band in this file.")] = None
    as_json: Json = False


@dataclass(frozen=True)
class Timing:
    window: Annotated[str | None, _time_option("Also keep the sum of each interval of this length, such as 30m.")] = (
        None
    )
    keep: Annotated[int | None, _time_option("The newest this many windows: 1440 by default.")] = None
    time: Annotated[str | None, _time_option("The time of every update, in place of their own.")] = None


@dataclass(frozen=True)
class During:
    start: Annotated[str | None, _time_option("From this time, such as 2024-03-04T10:00:00Z.")] = None
    end: Annotated[str | None, _time_option("Until before this time.")] = None
    last: Annotated[str | None, _time_option("From this long ago, such as 15m, until now.")] = None


@dataclass(frozen=True)
class FindingFlags:
    ignore: Annotated[
        list[str] | None,
        _finding_option("Leave out of findings: row=10.0.0.7, col=10.9.0.0/16 or row=backup-*,col=vault. Repeatable."),
    ] = None
    least: Annotated[float | None, _finding_option("A volume finding needs at least this total.")] = None
    most: Annotated[float | None, _finding_option("A key whose total in a window reaches this is a finding.")] = None
    alarms_per_week: Annotated[
        float | None, _finding_option("About how many findings an uneventful week may have: 1 by default.")
    ] = None
    watch: Annotated[str | None, _finding_option("Only these types, as in reach:row,volume,drop.")] = None
    zone: Annotated[str | None, _finding_option("The time zone of the stream's habits, such as Europe/Berlin.")] = None
    max_entries: Annotated[
        int | None, _finding_option("The entries that a sum may hold before it becomes a sketch.")
    ] = None

    def given(self) -> dict[str, Any]:
        fields = vars(self) | {"ignore": [rule_of(text) for text in self.ignore] if self.ignore else None}
        if self.watch is not None:
            fields["watch"] = self.watch.replace(",", " ").split()
        return {name: value for name, value in fields.items() if value is not None}


@dataclass(frozen=True)
class SpecFields:
    shape: Annotated[str | None, _sketch_option("ROWS,COLS; - for a side of any length.")] = None
    size: Annotated[str | None, _sketch_option("Its side, 1024 by default, or ROWS,COLS.")] = None
    blocks: Annotated[int | None, _sketch_option("Hashes for each side: 4 by default.")] = None
    seed: Annotated[int | None, _sketch_option("0 by default.")] = None
    kind: Annotated[str | None, _sketch_option("general (the default), psd, sparse or rows.")] = None
    symmetric: Annotated[bool, _sketch_option("Apply each update to its mirror entry too.", "--symmetric")] = False
    keys: Annotated[str | None, _sketch_option("integer or text. By default, the first lines decide.")] = None

    def given(self) -> dict[str, Any]:
        fields = vars(self) | {name: _sides(name, getattr(self, name)) for name in ("shape", "size")}
        return {name: value for name, value in fields.items() if value is not None and value is not False}


def spread(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command so that typer sees each field of a dataclass parameter as a separate flag."""
    own = inspect.signature(command).parameters
    groups = {name: _flags_of(one.annotation) for name, one in own.items() if is_dataclass(one.annotation)}

    @wraps(command)
    def gathered(**values: Any) -> None:
        made = {
            name: own[name].annotation(**{field: values.pop(field) for field in fields})
            for name, fields in groups.items()
        }
        command(**values, **made)

    flat = [one.replace(kind=one.KEYWORD_ONLY) for name in own for one in groups.get(name, {name: own[name]}).values()]
    gathered.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    gathered.__annotations__ = {one.name: one.annotation for one in flat}
    return gathered


def _flags_of(group: Any) -> dict[str, inspect.Parameter]:
    flags = dict(inspect.signature(group).parameters)
    if group is ReadAs:  # it is declared without typer
        for name, option in READING_OPTIONS.items():
            word = name.replace("_", "-")
            flag = _reading_option(
                option.meaning, f"--{word}/--no-{word}" if option.annotation == bool | None else f"--{word}"
            )
            flags[name] = flags[name].replace(annotation=Annotated[option.annotation, flag])
    return flags


def rule_of(text: str) -> dict[str, str]:
    """Parse an `ignore` rule. A key may itself contain commas and equals signs."""
    row_first = re.fullmatch("(?s)row=(?P<row>.+), *col=(?P<col>.+)", text)
    both = row_first or re.fullmatch("(?s)col=(?P<col>.+), *row=(?P<row>.+)", text)
    if both:
        return both.groupdict()
    if not text.startswith(("row=", "col=")):
        raise InvalidInput(f"a rule is row=KEY, col=KEY or row=KEY,col=KEY, not {shown(text)}")
    return {text[:3]: text[4:]}


def _sides(name: str, text: str | None) -> Any:
    if text is None:
        return None
    try:
        sides = [None if side.strip() == "-" else int(side) for side in re.split("[,x]", text)]
    except ValueError:
        raise InvalidInput(f"--{name} takes whole numbers, as in --{name} 500,2000, not {text!r}") from None
    return sides[0] if len(sides) == 1 else sides
