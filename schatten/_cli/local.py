"""The commands that need no service."""

import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

from typer import Option

from schatten._cli import flags
from schatten._cli.report import Request
from sketches.errors import InvalidInput, printable
from sketches.spec import Spec

if TYPE_CHECKING:
    from schatten._cli.files import Inputs
    from sketches.batch import Updates
    from sketches.readers.options import Options

MOST_ENTRIES = 4_000_000  # that a command holds, unless --size sets the bound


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
    beyond_p = asking.ky_fan or asking.method or asking.plot or asking.tol or asking.rtol or minus or scheduler
    if (multi_pass or row_order) and (beyond_p or (multi_pass and row_order)):
        raise InvalidInput("--multi-pass and --row-order each stand alone, and answer only --p")
    from schatten._cli.files import Inputs
    from schatten._cli.summing import Sum, sum_on_cluster
    from sketches.readers.options import Options

    def answer(spec: Spec) -> None:
        options, limit, rtol = Options(spec, **vars(read_as)), None if fields.size else MOST_ENTRIES, None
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
            total = Sum(added, options, limit, reduce=not asking.method)
            sketch, rtol = total.sketch, total.rtol
        if rtol and asking.tol is asking.rtol is None:
            print(f"the rank is judged in the data's own precision, with --rtol {rtol:.2g}", file=sys.stderr)
        request.answer(sketch, ", ".join(files), rtol)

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
