"""The commands that need no service."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from schatten._cli import flags
from schatten._cli.report import Request
from schatten._plots import require_matplotlib
from schatten_readers.read_as import ReadAs
from schatten_sketches.spec import Spec


def scan(
    files: Annotated[
        list[str],
        Argument(help="Updates or vectors with times, in any format; - is standard input.", show_default=False),
    ],
    read_as: ReadAs,
    fields: flags.SpecFields,
    finding_flags: flags.FindingFlags,
    window: Annotated[
        str | None,
        Option(
            help="The length of each time window, such as 30m. By default, a round length is chosen to suit the data."
        ),
    ] = None,
    reference: Annotated[
        str | None,
        Option(help="For vectors: compare each window with this baseline, a file of typical vectors or their sketch."),
    ] = None,
    plot: Annotated[Path | None, Option(help="Draw the timeline in this file.")] = None,
    as_json: flags.Json = False,
) -> None:
    """Split a log into time windows, and report the unusual ones and the keys that caused them."""
    from schatten._cli.files import Inputs
    from schatten._cli.scanning import print_results, scan_files, sum_of_reference
    from schatten._local.scan import settings_for
    from schatten_readers.options import Options
    from schatten_readers.specs import fields_for_vectors
    from schatten_sketches.timeline.times import duration_of

    def work(spec: Spec) -> None:
        settings = settings_for(spec, bool(fields.size), **finding_flags.given())
        normal = None if reference is None else sum_of_reference(reference, spec)
        scanned = scan_files(inputs, Options(spec, **vars(read_as), timed=True), seconds, settings, normal)
        print_results(scanned, seconds is None, as_json, plot, ", ".join(files))

    seconds = None if window is None else duration_of("window", window)
    if plot:
        require_matplotlib("--plot")

    with Inputs(files) as inputs:
        given = fields.given()
        given |= fields_for_vectors(given, inputs.width_of_vectors, Options(Spec(**given), **vars(read_as), timed=True))
        inputs.with_spec(given, work)


def estimate(
    files: flags.Files,
    query_flags: flags.QueryFlags,
    read_as: ReadAs,
    fields: flags.SpecFields,
    minus: Annotated[
        list[str] | None, Option(help="Subtract this file. Repeatable.", rich_help_panel="Questions")
    ] = None,
    multi_pass: flags.MultiPass = False,
    row_order: flags.RowOrder = False,
    scheduler: flags.Scheduler = None,
) -> None:
    """Add up the files as one matrix, and estimate its norms and rank. No service is needed."""
    from schatten._cli.estimating import answer_by_passes, answer_for_sum, require_only_powers
    from schatten._cli.files import Inputs
    from schatten._local.choice import Choice, with_chosen_spec
    from schatten_readers.options import Options

    def answer(choice: Choice) -> None:
        def with_spec(spec: Spec) -> None:
            options = Options(spec, **vars(read_as))
            answer_for_sum(
                request, inputs.only(files), inputs.only(minus) if minus else None, options, scheduler, choice
            )

        inputs.with_spec(choice.fields, with_spec)

    request, given = Request(query_flags), fields.given()
    if multi_pass or row_order:
        require_only_powers(query_flags, minus, scheduler, multi_pass and row_order)
    with Inputs(files + (minus or []), twice=multi_pass) as inputs:
        if multi_pass or row_order:
            inputs.with_spec(
                given, lambda spec: answer_by_passes(request, inputs, Options(spec, **vars(read_as)), multi_pass)
            )
        else:
            is_alone = len(inputs.names) == 1 and not (
                inputs.has_pipes or scheduler or request.vectors or request.method
            )
            options = Options(Spec(), **vars(read_as))
            with_chosen_spec(
                answer, given, options, inputs.width_of_vectors, may_be_rows=is_alone, needs_rows=request.center
            )


def merge(
    files: flags.Files,
    output: flags.Output,
    read_as: ReadAs,
    fields: flags.SpecFields,
    detail: flags.Detail = "entries",
    scheduler: flags.Scheduler = None,
) -> None:
    """Save the sum of some files as one sketch file."""
    from schatten._cli.files import Inputs
    from schatten._cli.summing import sum_of, write_sketch
    from schatten._sketch import Sketch
    from schatten_readers.options import Options

    def write(spec: Spec) -> None:
        total = sum_of(inputs, Options(spec, **vars(read_as)), scheduler)
        write_sketch(Sketch._of(total.state), output, detail)

    with Inputs(files) as inputs:
        inputs.with_spec(fields.given(), write)
