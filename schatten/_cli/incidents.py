"""The commands that list and handle incidents, and that test the notices."""

import json
import sys
from typing import Annotated, Any, Literal

from typer import Argument, Option

import schatten
from schatten._cli import flags
from schatten._cli.report import key_text, print_table
from schatten_sketches.errors import InvalidInput, SchattenError


def incidents(
    during: flags.During,
    name: Annotated[str | None, Argument(help="The matrix. By default, all.", show_default=False)] = None,
    state: Annotated[Literal["open", "acknowledged", "resolved"] | None, Option(help="Only these.")] = None,
    limit: Annotated[int | None, Option(help="The newest this many: 100 by default.")] = None,
    as_json: flags.Json = False,
    url: flags.Url = None,
) -> None:
    """List the events to deal with, the newest first."""
    with schatten.Client(url) as client:
        found = client.incidents(name, state=state, limit=limit, **vars(during))
    if as_json:
        print(json.dumps({"incidents": found}))
    elif not found:
        print(f"there are no {f'{state} ' if state else ''}incidents", file=sys.stderr)
    elif sys.stdout.isatty():
        print(*map(_described, found), sep="\n")
    else:
        heads = ["id", "start", "end", "matrix", "state", "verdict", "type", "summary", "note"]
        print_table(heads, [[key_text(one[head] or "") for head in heads] for one in found])


def incident(
    id_: Annotated[str, Argument(metavar="ID", help="As `incidents` lists it.", show_default=False)],
    acknowledge: Annotated[bool, Option("--acknowledge", help="Say that you are dealing with it.")] = False,
    resolve: Annotated[bool, Option("--resolve", help="Say that it is over.")] = False,
    verdict: Annotated[Literal["real", "noise"] | None, Option(help="Whether it was worth being told.")] = None,
    note: Annotated[str | None, Option(help="Any text. An empty one clears the note.")] = None,
    as_json: flags.Json = False,
    url: flags.Url = None,
) -> None:
    """Show an incident with its findings, or acknowledge, resolve, judge or annotate it."""
    if acknowledge and resolve:
        raise InvalidInput("give --acknowledge or --resolve, but not both")
    given = {
        "state": "acknowledged" if acknowledge else "resolved" if resolve else None,
        "verdict": verdict,
        "note": note,
    }
    with schatten.Client(url) as client:
        found = client.incident(id_, **{field: value or None for field, value in given.items() if value is not None})
    findings = [f"  {one['start']}  {one['type']}: {key_text(one['summary'])}" for one in found["findings"]]
    print(json.dumps(found) if as_json else "\n".join([_described(found), "findings:", *findings]))


def _described(one: dict[str, Any]) -> str:
    standing = ", ".join(filter(None, [one["state"], "withdrawn" * one["withdrawn"], one["verdict"]]))
    head = f"{one['id']}  {one['matrix']}  {standing}  {one['start']} to {one['end'] or 'now'}"
    return "\n  ".join([head, key_text(one["summary"]), *[f"note: {key_text(one['note'])}"] * bool(one["note"])])


def notify(url: flags.Url = None) -> None:
    """Have the service send a test notice to each receiver in its SCHATTEN_NOTIFY."""
    with schatten.Client(url) as client:
        deliveries = client.test_notice()
    for one in deliveries:
        print(f"{one['receiver']}: {one['error'] or 'it took the notice'}")
    if any(one["error"] for one in deliveries):
        raise SchattenError("not every receiver took the notice: check its URL in the service's SCHATTEN_NOTIFY")
