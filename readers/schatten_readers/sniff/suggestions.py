"""The readings that a table allows, as options that would give them, the likeliest first."""

from schatten_readers.options import Options
from schatten_readers.sniff import names, roles
from schatten_readers.sniff.sample import Column, TableSample
from schatten_sketches.errors import Suggestion

NAMES = Suggestion({"keys": "text"}, "most keys are names")
DENSE = Suggestion({"layout": "dense"}, "the table is the matrix itself")

MAX_WEIGHTS = 3
BY_POSITION = 6  # columns, up to which a suggestion lists them by position though they have names


def columns_option(chosen: dict[str, Column], sample: TableSample, reason: str) -> Suggestion:
    """Return the suggestion of a `columns` option that gives these roles."""
    header = [column.name for column in sample.columns]
    usable = all(
        c.name and c.name.isprintable() and "," not in c.name and header.count(c.name) < 2 for c in chosen.values()
    )
    if usable and (
        sample.unordered or len(header) > BY_POSITION or any(c not in sample.columns for c in chosen.values())
    ):
        return Suggestion({"columns": ",".join(f"{role}:{column.name}" for role, column in chosen.items())}, reason)
    at = {column.position: role for role, column in chosen.items()}
    return Suggestion({"columns": ",".join(at.get(column.position, "-") for column in sample.columns)}, reason)


def as_updates(sample: TableSample, options: Options) -> list[Suggestion]:
    keys = _likeliest_keys(sample)
    if len(keys) < 2:
        return []
    others = [column for column in sample.columns if column not in keys]
    time = roles.time_among(others) or next((column for column in others if column.holds == "times"), None)
    chosen = dict(zip(("row", "col"), keys, strict=True)) | ({"time": time} if time and options.timed else {})
    weights = [c for c in others if c is not time and c.is_numeric and roles.could_be_weight(c) and not c.has_ports]
    weights.sort(
        key=lambda c: (names.role_of(c.name) != "delta", "byt" not in c.name.lower(), c.position < keys[1].position)
    )

    def suggestion(weight: Column | None, first: bool) -> Suggestion:
        reason = f"{weight} is the weight" if weight else "each record counts 1"
        if time and first and not time.name:
            reason = f"{time} looks like times"
        return columns_option(chosen | ({"delta": weight} if weight else {}), sample, reason)

    suggestions = [suggestion(weight, not i) for i, weight in enumerate([*weights[:MAX_WEIGHTS], None])]
    if time and len(others) == 1 and time.is_numeric:
        suggestions.append(
            columns_option({"row": keys[0], "col": keys[1], "delta": time}, sample, f"{time} is the weight")
        )
    if len(sample.columns) == 3 and sample.columns[2].is_numeric and sample.columns[2] in keys:
        suggestions.append(Suggestion({"columns": "row,col,delta"}, f"{sample.columns[2]} is the weight"))
    return suggestions


def _likeliest_keys(sample: TableSample) -> list[Column]:
    """Choose the columns that are named as keys; then addresses, or other names; then indices."""
    named: dict[str | None, Column] = {}
    for column in sorted(sample.columns, key=lambda c: names.plain(c.name) in ("user", "start", "end", "item")):
        named.setdefault(names.role_of(column.name), column)
    able = [c for c in sample.columns if c.holds in ("indices", "names") and not (c.name and roles.is_ignored(c))]
    able = [c for c in able if names.role_of(c.name) != "delta" and c not in (named.get("row"), named.get("col"))]

    def unlikeliness(column: Column) -> tuple[bool, ...]:
        serial = column.counts_records or names.is_serial(column.name)
        constant = column.has_names and len(set(map(str, column.values))) == 1
        listing = column.has_names and any(str(value).startswith("[") for value in column.values[:1])
        before_the_row = "row" in named and column.position < named["row"].position
        return not column.has_addresses, listing, serial, column.has_ports, constant, before_the_row

    missing = [role for role in ("row", "col") if role not in named]
    named |= zip(
        missing, sorted(sorted(able, key=unlikeliness)[: len(missing)], key=lambda c: c.position), strict=False
    )
    return [named[role] for role in ("row", "col") if role in named]
