"""The commands that talk to a service."""

import json
import sys
from typing import Annotated, Literal

from typer import Argument, Option

import schatten
from schatten._cli import flags
from schatten._cli.report import (
    WINDOW_HEADS,
    Request,
    findings_cell,
    interval_cells,
    print_table,
    rank_column,
    window_cells,
)
from schatten_readers.read_as import ReadAs
from schatten_sketches.answer import Answer
from schatten_sketches.errors import InvalidInput, printable

BRIEF_RETRIES = 1.0  # seconds. A follower has its own endless retry loop, which reports the outage


def push(
    name: flags.Name,
    files: flags.Files,
    read_as: ReadAs,
    fields: flags.SpecFields,
    timing: flags.Timing,
    key: Annotated[
        str | None, Option(help="Names this push. Under a new key, files that were sent count again.")
    ] = None,
    follow: Annotated[bool, Option("--follow", "-f", help="Go on sending a log's lines as they are written.")] = False,
    resume: Annotated[
        bool, Option("--resume", help="Send the lines that are new since the last time, and exit.")
    ] = False,
    url: flags.Url = None,
    scheduler: flags.Scheduler = None,
) -> None:
    """Send files to a matrix, creating it if needed. Run again, it sends only what is missing or new."""
    from schatten._cli.destination import Destination
    from schatten._cli.files import Inputs
    from schatten._cli.following import send_lines
    from schatten._cli.pushing import Push

    if scheduler and (follow or resume):
        raise InvalidInput("a log is followed where it is written: leave out --scheduler")
    with schatten.Client(url, retry_for=BRIEF_RETRIES) if follow else schatten.Client(url) as client:
        destination = Destination(client, name, fields.given(), read_as, timing)
        if follow or resume:
            send_lines(destination, files, key, forever=follow)
        else:
            with Inputs(files, twice=True) as inputs:
                Push(destination, inputs, key, scheduler).run()


def sources(
    name: flags.Name,
    read_as: ReadAs,
    add: Annotated[str | None, Option(help="Have the workers read this Kafka topic.", metavar="TOPIC")] = None,
    called: Annotated[str | None, Option("--name", help="The new source's name. By default, its topic's.")] = None,
    start: Annotated[str | None, Option(help="Where it begins: earliest (the default), latest or a time.")] = None,
    remove: Annotated[str | None, Option(help="Forget this source and its position.", metavar="SOURCE")] = None,
    as_json: flags.Json = False,
    url: flags.Url = None,
) -> None:
    """List what feeds a matrix, or add or remove a source."""
    if add is None and (called or start or read_as.given()):
        raise InvalidInput("--name, --start and the flags for reading describe a new source: give --add too")
    if add is not None and remove is not None:
        raise InvalidInput("give --add or --remove, not both")
    with schatten.Client(url) as client:
        matrix = client.matrix(name)
        if add is not None:
            matrix.add_source(called or add, add, start=start or "earliest", **read_as.given())
        if remove is not None:
            matrix.remove_source(remove)
        listed = matrix.sources()
    if as_json:
        print(json.dumps({"sources": listed}))
    elif not listed:
        print(f"{name} has no sources", file=sys.stderr)
    else:
        heads = ["name", "topic", "lag", "skipped", "error"]
        print_table(heads, [[printable("-" if one.get(h) is None else one[h]) for h in heads] for one in listed])


def query(
    name: flags.Name,
    query_flags: flags.QueryFlags,
    during: flags.During,
    minus: Annotated[str | None, Option(help="Subtract this matrix.", rich_help_panel="Questions")] = None,
    offset: flags.Offset = None,
    half_life: flags.HalfLife = None,
    step: flags.Step = None,
    url: flags.Url = None,
) -> None:
    """Answer for a matrix, or for a range of its windows."""
    request = Request(query_flags)
    with schatten.Client(url) as client:
        view = client.matrix(name).during(**vars(during), half_life=half_life)
        if minus or offset:
            view = view.minus(minus or name, offset=offset)
        if step:
            request.answer_series(view.series(step))
        else:
            request.answer(view, f"{name} − {minus}" if minus else name, view._target.spec.traits.takes_rows)


def distance(
    name: flags.Name,
    other: Annotated[str, Argument(help="The other matrix. With no --offset, its total.", show_default=False)],
    during: flags.During,
    metric: Annotated[
        Literal["trace", "ratio"], Option(help="The share that has moved, or the largest log ratio.")
    ] = "trace",
    center: Annotated[bool, Option("--center", help="Subtract each side's mean row first.")] = False,
    offset: flags.Offset = None,
    step: flags.Step = None,
    as_json: flags.Json = False,
    url: flags.Url = None,
) -> None:
    """Say how far a matrix's rows lie from another's, whatever their number and scale."""
    with schatten.Client(url) as client:
        view = client.matrix(name).during(**vars(during))
        found = (view.series(step) if step else view).distance(other, metric, offset=offset, center=center)
    if as_json:
        print(json.dumps({"distance": found}, default=Answer.to_dict))
    else:
        answers = found if isinstance(found, list) else [found]
        print_table(
            ["start", "distance", "interval", "method"], [[a.start or "-", *interval_cells(a)] for a in answers]
        )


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
        head, ranks = rank_column(listed)
        rows = [[*window_cells(one), findings_cell(one), *rank] for one, rank in zip(listed, ranks, strict=True)]
        print_table([*WINDOW_HEADS, "findings", *head], rows)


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
        write_sketch(matrix.during(**vars(during)).export(detail), output, detail)
        if matrix.info().get("window"):
            what = "the range" if any(vars(during).values()) else "all time"
            print(f"the file holds the sum of {what}, and no windows: `schatten backup` keeps them", file=sys.stderr)


def delete(name: flags.Name, url: flags.Url = None) -> None:
    """Delete a matrix."""
    with schatten.Client(url) as client:
        client.matrix(name).delete()
