"""The commands that talk to a service."""

import json
from typing import Annotated

from typer import Argument, Option

import schatten
from schatten._cli import flags
from schatten._cli.report import Request, print_table


def push(
    name: flags.Name,
    files: flags.Files,
    read_as: flags.ReadAs,
    fields: flags.SpecFields,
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
        Push(client, name, inputs, read_as, key, scheduler).run(fields.given())


def query(
    name: flags.Name,
    asking: flags.Asking,
    minus: Annotated[str | None, Option(help="Subtract this matrix.", rich_help_panel="Questions")] = None,
    url: flags.Url = None,
) -> None:
    """Answer for a matrix."""
    request = Request(asking)
    with schatten.Client(url) as client:
        matrix = client.matrix(name)
        request.answer(matrix.minus(minus) if minus else matrix, f"{name} − {minus}" if minus else name)


def list_(as_json: flags.Json = False, url: flags.Url = None) -> None:
    """List the matrices."""
    with schatten.Client(url) as client:
        matrices = client.matrices()
    if as_json:
        print(json.dumps({"matrices": matrices}))
        return
    heads = ["name", "kind", "shape", "size", "keys", "version", "updates", "bytes"]

    def cell(value: object) -> str:
        return ",".join(map(cell, value)) if isinstance(value, list) else "-" if value is None else str(value)

    print_table(heads, [[cell(matrix[head]) for head in heads] for matrix in matrices])


def copy(name: flags.Name, new_name: Annotated[str, Argument(show_default=False)], url: flags.Url = None) -> None:
    """Keep a matrix as it is now, to compare with later by --minus."""
    with schatten.Client(url) as client:
        client.matrix(name).copy(new_name)


def export(name: flags.Name, output: flags.Output, detail: flags.Detail = "entries", url: flags.Url = None) -> None:
    """Save a matrix's sketch as a file."""
    from schatten._cli.summing import write_sketch

    with schatten.Client(url) as client:
        write_sketch(client.matrix(name).export(detail), output, detail)


def delete(name: flags.Name, url: flags.Url = None) -> None:
    """Delete a matrix."""
    with schatten.Client(url) as client:
        client.matrix(name).delete()
