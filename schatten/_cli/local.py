"""The commands that need no service."""

from typing import Annotated

from typer import Option

from schatten._cli import flags
from schatten._cli.report import Request
from sketches.errors import InvalidInput

MOST_ENTRIES = 4_000_000  # that a command holds, unless --size sets the bound


def estimate(
    files: flags.Files,
    p: flags.P = None,
    ky_fan: flags.KyFan = None,
    confidence: flags.Confidence = 0.95,
    method: flags.Method = None,
    minus: Annotated[
        list[str] | None, Option(help="Subtract this file. Repeatable.", rich_help_panel="Questions")
    ] = None,
    plot: flags.Plot = None,
    as_json: flags.Json = False,
    multi_pass: flags.MultiPass = False,
    row_order: flags.RowOrder = False,
    base: flags.Base = None,
    columns: flags.Columns = None,
    scheduler: flags.Scheduler = None,
    shape: flags.Shape = None,
    size: flags.Size = None,
    blocks: flags.Blocks = None,
    seed: flags.Seed = None,
    kind: flags.Kind = None,
    symmetric: flags.Symmetric = False,
    keys: flags.Keys = None,
) -> None:
    """Answer for the sum of some files."""
    request = Request(p, ky_fan, confidence, method, as_json, plot)
    from schatten._cli.files import Reading, spec_for

    spec = spec_for(files + (minus or []), flags.spec_fields(shape, size, blocks, seed, kind, symmetric, keys))
    reading = Reading(base, columns, scheduler)
    if multi_pass or row_order:
        from schatten._passes import by_passes, by_row_order

        if (multi_pass and row_order) or ky_fan or method or minus or plot or scheduler:
            raise InvalidInput("--multi-pass and --row-order each stand alone, and answer only --p")
        powers, estimator = p or [4.0], by_passes if multi_pass else by_row_order
        answers = reading.by_passes(files, spec, multi_pass, lambda read: estimator(read, powers, spec, confidence))
        request.show(dict(zip(powers, answers, strict=True)), {}, None)
        return
    limit = None if size else MOST_ENTRIES
    sketch = reading.sketch(files, spec, limit)
    request.answer(sketch - reading.sketch(minus, spec, limit) if minus else sketch, ", ".join(files))


def merge(
    files: flags.Files,
    output: flags.Output,
    detail: flags.Detail = "entries",
    base: flags.Base = None,
    columns: flags.Columns = None,
    scheduler: flags.Scheduler = None,
    shape: flags.Shape = None,
    size: flags.Size = None,
    blocks: flags.Blocks = None,
    seed: flags.Seed = None,
    kind: flags.Kind = None,
    symmetric: flags.Symmetric = False,
    keys: flags.Keys = None,
) -> None:
    """Save the sum of some files as one sketch file."""
    from schatten._cli.files import Reading, spec_for, write_sketch

    spec = spec_for(files, flags.spec_fields(shape, size, blocks, seed, kind, symmetric, keys))
    write_sketch(Reading(base, columns, scheduler).sketch(files, spec), output, detail)
