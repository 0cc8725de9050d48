"""The commands that talk to a service."""

import json
import sys
from typing import Annotated

from typer import Argument, Option

import schatten
from schatten._cli import flags
from schatten._cli.report import WINDOW_HEADS, Request, findings_cell, print_table, window_cells
from sketches.answer import Answer


def push(
    name: flags.Name,
    files: flags.Files,
    read_as: flags.ReadAs,
    fields: flags.SpecFields,
    timing: flags.Timing,
    key: Annotated[
        str | None, Option(help="Names this push. Under a new key, files that were sent count again.")
    ] = None,
    url: flags.Url = None,
    scheduler: flags.Scheduler = None,
) -> None:
    """Send files to a matrix, creating it if needed. If interrupted, run it again: nothing counts twice."""
    from schatten._cli.files import Inputs
    from schatten._cli.pushing import Push

    with schatten.Client(url) as client, Inputs(files, twice=True) as inputs:
        Push(client, name, inputs, read_as, timing, key, scheduler).run(fields.given())


def query(
    name: flags.Name,
    asking: flags.Asking,
    during: flags.During,
    minus: Annotated[str | None, Option(help="Subtract this matrix.", rich_help_panel="Questions")] = None,
    offset: flags.Offset = None,
    half_life: flags.HalfLife = None,
    step: flags.Step = None,
    url: flags.Url = None,
) -> None:
    """Answer for a matrix, or for a range of its windows."""
    request = Request(asking)
    with schatten.Client(url) as client:
        view = client.matrix(name).during(**vars(during), half_life=half_life)
        if minus or offset:
            view = view.minus(minus or name, offset=offset)
        if step:
            request.answer_series(view.series(step))
        else:
            request.answer(view, f"{name} − {minus}" if minus else name)


def windows(
    name: flags.Name,
    during: flags.During,
    limit: Annotated[int | None, Option(help="The newest this many: 1440 by default.")] = None,
    as_json: flags.Json = False,
    url: flags.Url = None,
) -> None:
    """List a matrix's windows, and mark the unusual ones."""
    with schatten.Client(url) as client:
        listed = client.matrix(name).during(**vars(during)).windows(limit)
    if as_json:
        print(json.dumps({"windows": listed}, default=Answer.to_dict))
    elif not listed:
        print(f"{name} has no updates in {'that range' if any(vars(during).values()) else 'any window'}")
    else:
        print_table([*WINDOW_HEADS, "findings"], [[*window_cells(one), findings_cell(one)] for one in listed])


def list_(as_json: flags.Json = False, url: flags.Url = None) -> None:
    """List the matrices."""
    with schatten.Client(url) as client:
        matrices = client.matrices()
    if as_json:
        print(json.dumps({"matrices": matrices}))
        return
    heads = ["name", "kind", "shape", "size", "keys", "version", "updates", "bytes", "window"]

    def cell(value: object) -> str:
        return ",".join(map(cell, value)) if isinstance(value, list) else "-" if value is None else str(value)

    print_table(heads, [[cell(matrix.get(head)) for head in heads] for matrix in matrices])


def copy(name: flags.Name, new_name: Annotated[str, Argument(show_default=False)], url: flags.Url = None) -> None:
    """Keep a matrix as it is now, to compare with later by --minus."""
    with schatten.Client(url) as client:
        client.matrix(name).copy(new_name)


def export(
    name: flags.Name,
    output: flags.Output,
    during: flags.During,
    detail: flags.Detail = "entries",
    url: flags.Url = None,
) -> None:
    """Save a matrix's sketch as a file."""
    from schatten._cli.summing import write_sketch

    with schatten.Client(url) as client:
        matrix = client.matrix(name)
        write_sketch(matrix.during(**vars(during)).export(detail)._state, output, detail)
        if matrix.info().get("window"):
            what = "the range" if any(vars(during).values()) else "all time"
            print(f"the file holds the sum of {what}, and no windows", file=sys.stderr)


def delete(name: flags.Name, url: flags.Url = None) -> None:
    """Delete a matrix."""
    with schatten.Client(url) as client:
        client.matrix(name).delete()
