"""The commands that need no service."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from schatten._cli import flags
from schatten._cli.report import Request, require_matplotlib
from sketches.errors import InvalidInput, printable
from sketches.spec import Spec

if TYPE_CHECKING:
    from schatten._cli.files import Inputs
    from sketches.batch import Updates
    from sketches.readers.options import Options


def scan(
    files: Annotated[
        list[str], Argument(help="Updates with times, in any format; - is standard input.", show_default=False)
    ],
    read_as: flags.ReadAs,
    fields: flags.SpecFields,
    window: Annotated[str | None, Option(help="Its length, such as 30m. By default a round one is chosen.")] = None,
    plot: Annotated[Path | None, Option(help="Draw the timeline in this file.")] = None,
    as_json: flags.Json = False,
) -> None:
    """Find the windows of time that stand out, and the keys behind each."""
    from schatten._cli.files import Inputs
    from schatten._cli.scanning import read_story, tell
    from sketches.readers.options import Options
    from sketches.timeline.times import duration_of

    def work(spec: Spec) -> None:
        story = read_story(inputs, Options(spec, **vars(read_as), timed=True), seconds, bool(fields.size))
        tell(story, seconds is None, as_json, plot, ", ".join(files))

    seconds = None if window is None else duration_of("window", window)
    if plot:
        require_matplotlib()
    with Inputs(files) as inputs:
        inputs.with_spec(fields.given(), work)


def estimate(
    files: flags.Files,
    asking: flags.Asking,
    read_as: flags.ReadAs,
    fields: flags.SpecFields,
    minus: Annotated[
        list[str] | None, Option(help="Subtract this file. Repeatable.", rich_help_panel="Questions")
    ] = None,
    multi_pass: flags.MultiPass = False,
    row_order: flags.RowOrder = False,
    scheduler: flags.Scheduler = None,
) -> None:
    """Answer for the sum of some files."""
    request = Request(asking)
    beyond_p = (
        asking.ky_fan
        or asking.method
        or asking.plot
        or asking.vectors
        or asking.tol
        or asking.rtol
        or minus
        or scheduler
    )
    if (multi_pass or row_order) and (beyond_p or (multi_pass and row_order)):
        raise InvalidInput("--multi-pass and --row-order each stand alone, and answer only --p")
    from schatten._cli.files import Inputs
    from schatten._cli.summing import Sum, sum_on_cluster
    from sketches.readers.options import Options
    from sketches.state import LOCAL_LIMIT, entry_limit

    def answer(spec: Spec) -> None:
        options, limit, rtol = Options(spec, **vars(read_as)), None if fields.size else LOCAL_LIMIT, None
        if multi_pass or row_order:
            _by_passes(added, options, request, multi_pass)
            return
        if scheduler:
            sketch = sum_on_cluster(added, options, scheduler, limit)
            sketch = sketch - sum_on_cluster(taken, options, scheduler, limit) if minus else sketch
        elif minus:
            total, other = Sum(added, options, limit), Sum(taken, options, limit)
            sketch, rtol = total.sketch - other.sketch, total.rtol or other.rtol
        else:
            total = Sum(added, options, limit, reduce=not (asking.method or asking.vectors))
            sketch, rtol = total.sketch, total.rtol
        if rtol and asking.tol is asking.rtol is None:
            print(f"the rank is judged in the data's own precision, with --rtol {rtol:.2g}", file=sys.stderr)
        many = len(entries := sketch._state.entries or ()) > entry_limit(spec)
        slow = f"solving {len(entries):,} entries (--size 1024 is quicker)" if many else ""
        request.answer(sketch, ", ".join(files), rtol, slow)

    with Inputs(files + (minus or []), twice=multi_pass) as inputs:
        added, taken = inputs.only(files), inputs.only(minus or [])
        inputs.with_spec(fields.given(), answer)


def _by_passes(inputs: "Inputs", options: "Options", request: Request, multi_pass: bool) -> None:
    from schatten._passes import by_passes, by_row_order
    from sketches.readers import blamed
    from sketches.readers.dense import as_updates

    def read() -> Iterator["Updates"]:
        for source in inputs.files(options):
            names.append(printable(source.name))
            with blamed(source.name):
                yield from as_updates(source.pieces("reading"), source.options)

    powers, names = request.p or [4.0], list[str]()
    try:
        answers = (by_passes if multi_pass else by_row_order)(read, powers, options.spec, request.confidence)
    except InvalidInput as error:
        raise error if error.cause.startswith(tuple(names)) else error.at(", ".join(inputs.names)) from None
    request.show(dict(zip(powers, answers, strict=True)), {}, None)


def merge(
    files: flags.Files,
    output: flags.Output,
    read_as: flags.ReadAs,
    fields: flags.SpecFields,
    detail: flags.Detail = "entries",
    scheduler: flags.Scheduler = None,
) -> None:
    """Save the sum of some files as one sketch file."""
    from schatten._cli.files import Inputs
    from schatten._cli.summing import Sum, sum_on_cluster, write_sketch
    from sketches.readers.options import Options

    def write(spec: Spec) -> None:
        options = Options(spec, **vars(read_as))
        sketch = sum_on_cluster(inputs, options, scheduler) if scheduler else Sum(inputs, options).sketch
        write_sketch(sketch, output, detail)

    with Inputs(files) as inputs:
        inputs.with_spec(fields.given(), write)
