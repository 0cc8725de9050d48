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
    key: Annotated[
        str | None, Option(help="Names this push. Under a new key, files that were sent count again.")
    ] = None,
    url: flags.Url = None,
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
    """Send files to a matrix, creating it if needed. If interrupted, run it again: nothing counts twice."""
    from schatten._cli.files import Reading
    from schatten._cli.pushing import push_files

    given = flags.spec_fields(shape, size, blocks, seed, kind, symmetric, keys)
    with schatten.Client(url) as client:
        push_files(client, name, files, given, Reading(base, columns, scheduler), key)


def query(
    name: flags.Name,
    p: flags.P = None,
    ky_fan: flags.KyFan = None,
    confidence: flags.Confidence = 0.95,
    method: flags.Method = None,
    minus: Annotated[str | None, Option(help="Subtract this matrix.", rich_help_panel="Questions")] = None,
    plot: flags.Plot = None,
    as_json: flags.Json = False,
    url: flags.Url = None,
) -> None:
    """Answer for a matrix."""
    request = Request(p, ky_fan, confidence, method, as_json, plot)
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
    from schatten._cli.files import write_sketch

    with schatten.Client(url) as client:
        write_sketch(client.matrix(name).export(detail), output, detail)


def delete(name: flags.Name, url: flags.Url = None) -> None:
    """Delete a matrix."""
    with schatten.Client(url) as client:
        client.matrix(name).delete()
