"""The commands that list findings, trace them to their cause, and change the settings that suppress them."""

import json
import sys
from typing import Annotated, Any

from typer import Argument, Option

import schatten
from schatten._cli import flags
from schatten._cli.report import key_text, print_table
from schatten_readers.read_as import ReadAs, merged
from schatten_sketches.errors import InvalidInput, shown
from schatten_sketches.settings import FindingType


def findings(
    during: flags.During,
    name: Annotated[str | None, Argument(help="The matrix. By default, all.", show_default=False)] = None,
    type_: Annotated[FindingType | None, Option("--type", help="Only findings of this type.")] = None,
    limit: Annotated[int | None, Option(help="The newest this many: 100 by default.")] = None,
    as_json: flags.Json = False,
    url: flags.Url = None,
) -> None:
    """List what happened and who did it, the newest first."""
    with schatten.Client(url) as client:
        found = client.findings(name, type=type_, limit=limit, **vars(during))
    rows = [
        [one["start"], one["matrix"], one["type"], f"{one['score']:.1f}", key_text(one["summary"])] for one in found
    ]
    if as_json:
        print(json.dumps({"findings": found}))
    elif not found:
        print("there are no findings", file=sys.stderr)
    elif sys.stdout.isatty():
        print(*("{}  {}  {}, score {}\n  {}".format(*row) for row in rows), sep="\n")
    else:
        print_table(["start", "matrix", "type", "score", "summary"], rows)


def entries(
    name: flags.Name,
    during: flags.During,
    row: flags.Row = None,
    col: flags.Col = None,
    limit: Annotated[int | None, Option(help="The largest this many: 100 by default.")] = None,
    as_json: flags.Json = False,
    url: flags.Url = None,
) -> None:
    """List what a row or a col touched, the largest entries first."""
    with schatten.Client(url) as client:
        reply = client.matrix(name).during(**vars(during)).entries(row, col, limit)
    if as_json:
        print(json.dumps(reply))
        return
    rows = [[key_text(one["row"]), key_text(one["col"]), f"{one['value']:.15g}"] for one in reply["entries"]]
    print_table(["row", "col", "value"], rows)
    if not reply["whole"]:
        print(reply["note"], file=sys.stderr)


def history(
    name: flags.Name,
    during: flags.During,
    row: flags.Row = None,
    col: flags.Col = None,
    as_json: flags.Json = False,
    url: flags.Url = None,
) -> None:
    """List one row's or col's total and partners in each window."""
    with schatten.Client(url) as client:
        windows = client.matrix(name).during(**vars(during)).history(row, col)
    if as_json:
        print(json.dumps({"windows": windows}))
    else:
        print_table(["start", "total", "partners"], list(map(_history_cells, windows)))


def _history_cells(window: dict[str, Any]) -> list[str]:
    if window["whole"]:
        return [window["start"], f"{window['total']:.15g}", str(window["partners"])]
    partners = window["partners_about"]
    return [window["start"], f"at most {window['most']:.15g}", f"about {partners}" if partners else "unknown"]


def configure(
    name: flags.Name,
    finding_flags: flags.FindingFlags,
    read_as: ReadAs,
    unignore: Annotated[list[str] | None, Option(help="Remove this rule. Repeatable.")] = None,
    reason: Annotated[str | None, Option(help="Why the rules of --ignore are added.")] = None,
    until: Annotated[str | None, Option(help="The time at which the rules of --ignore end.")] = None,
    lateness: Annotated[str | None, Option(help="How long after its end a window may still be filling.")] = None,
    keep: Annotated[int | None, Option(help="The newest this many windows.")] = None,
    reference: Annotated[str | None, Option(help="For whole rows: the matrix that is the normal for drift.")] = None,
    reset: Annotated[list[str] | None, Option(help="Restore this setting's default. Repeatable.")] = None,
    as_json: flags.Json = False,
    url: flags.Url = None,
) -> None:
    """Show a matrix's settings, or change them. Rules and reading flags are added to those that it has."""
    from schatten._client import SETTINGS

    if (reason or until) and not finding_flags.ignore:
        raise InvalidInput("--reason and --until describe new rules: give --ignore too")
    details = {field: text for field, text in (("reason", reason), ("until", until)) if text}
    changes: dict[str, Any] = dict.fromkeys(setting.replace("-", "_") for setting in reset or ())
    with schatten.Client(url) as client:
        matrix = client.matrix(name)
        info = matrix.info()
        before, given = (
            info | changes,
            finding_flags.given() | {"lateness": lateness, "keep": keep, "reference": reference},
        )
        changes |= {setting: value for setting, value in given.items() if value is not None}
        if finding_flags.ignore or unignore:
            added = [rule | details for rule in finding_flags.given().get("ignore", [])]
            changes["ignore"] = _rules(before["ignore"] or [], added, unignore or [])
        if read_as.given():
            changes["reading"] = merged(before["reading"] or {}, read_as.given())
        info = matrix.configure(**changes) if changes else info
    settings = {setting: info.get(setting) for setting in ("keep", *SETTINGS)}
    if as_json:
        print(json.dumps(settings))
    else:
        rows = [[setting, key_text(line)] for setting, value in settings.items() for line in _lines(setting, value)]
        print_table(["setting", "set to"], rows)


def _lines(setting: str, value: Any) -> list[str]:
    """Format a setting in the syntax of its flags, with a line for each rule or option."""
    if setting == "ignore":
        return [",".join(f"{side}={pattern}" for side, pattern in rule.items()) for rule in value] or ["none"]
    if setting == "watch":
        return [",".join(value) or "none"]
    if setting == "reading":
        return [f"{option}={given}" for option, given in value.items()] or ["none"]
    return ["none" if value is None else str(value)]


def _rules(own: list[dict[str, Any]], added: list[dict[str, str]], removed: list[str]) -> list[dict[str, str]]:
    """Return the matrix's rules after a change. A rule that is added replaces one with the same patterns."""

    def patterns(rule: dict[str, Any]) -> tuple[str | None, ...]:
        return tuple(str(rule[side]) if side in rule else None for side in ("row", "col"))

    rules = {patterns(rule): rule for rule in own}
    for text in removed:
        if rules.pop(patterns(flags.rule_of(text)), None) is None:
            raise InvalidInput(f"the matrix has no rule {shown(text)}: with no flags, this command lists them")
    return list((rules | {patterns(rule): rule for rule in added}).values())
