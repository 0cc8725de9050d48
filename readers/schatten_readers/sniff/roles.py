"""Which columns of a list of updates are the row, the col, the delta and the time."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from schatten_readers.options import Options
from schatten_readers.sniff import names
from schatten_readers.sniff.endpoints import are_addresses, endpoints
from schatten_readers.sniff.sample import Column, TableSample
from schatten_readers.text import numerals
from schatten_sketches.errors import InvalidInput, Suggestion, shown

ROLES = ("row", "col", "delta", "time")


class Unclear(Exception):
    """The table does not say which column is which."""


@dataclass(frozen=True)
class Roles:
    columns: dict[str, Column]
    """The columns, by role. A position past the table's width is a column in the name of a folder."""
    presumed: bool = False
    """The delta column was guessed, as by its position: it has none of the usual names for a weight."""
    passed_over: list[Column] = field(default_factory=list)
    """Numeric columns that could have been the weight, when no column was chosen for it."""


def folder_columns(sample: TableSample, options: Options) -> dict[Column, str | None]:
    """Return the columns in the file's folder names, each with its value. They count as coming after its own."""
    return {Column(sample.width + i, name, list): value for i, (name, value) in enumerate(options.partition)}


def roles_of(sample: TableSample, options: Options) -> Roles:
    """Take the roles from the caller's `columns` if given, else from the header, else from the width."""
    values = folder_columns(sample, options)
    folders = list(values)
    if options.columns is not None:
        _require_roles(options)
        return Roles((given_by_name if options.by_name else _given_by_position)(options, sample, folders))
    own = list(sample.columns)
    useful = [folder for folder, value in values.items() if _fills_a_role(folder, value, own, options)]
    if not sample.has_header:
        if len(own) > 2 or not useful:
            return _unnamed(sample, options)
        open_roles = [role for role in ROLES[:3] if role not in (names.role_of(folder.name) for folder in useful)]
        if len(own) == 2 and open_roles[:2] != ["row", "col"]:
            raise Unclear(f"the table has 2 unnamed columns, and its folders have {useful[0]}")
        own = [replace(column, name=role) for column, role in zip(own, open_roles, strict=False)]
    try:
        return _named([*own, *useful], sample, options)
    except Unclear:
        if len(useful) == len(folders):
            raise
        return _named([*own, *folders], sample, options)


def _fills_a_role(folder: Column, value: str | None, own: Sequence[Column], options: Options) -> bool:
    """Say whether a folder names a role that the file's columns do not, and has a value that could fill it."""
    role = names.role_of(folder.name)
    if not role or role in (names.role_of(column.name) for column in own):
        return False
    return value is None or numerals.is_numeric(value) or (options.text and role != "delta")


def require_well_formed(options: Options) -> None:
    """Refuse a `columns` that could fit no table."""
    if options.columns is None:
        return
    if options.by_name and not all(name for _, name in options.column_items):
        raise InvalidInput(f"columns is {shown(options.columns)}, but each role needs a name, as in row:src,col:dst")
    may_name_vectors = options.by_name and (options.spec.traits.takes_rows or options.layout == "dense")
    if not (may_name_vectors and {"delta"} <= dict(options.column_items).keys() <= set(ROLES)):
        _require_roles(options)


def _require_roles(options: Options) -> None:
    roles = [role for role, _ in options.column_items if role != "-" or options.by_name]
    if not {"row", "col"} <= set(roles) <= set(ROLES) or len(set(roles)) < len(roles):
        raise InvalidInput(
            f"columns is {shown(options.columns)}, but must list row, col, and at most one delta and one time: by "
            "position, as in row,col,-,delta, or by name, as in row:src,col:dst"
        )


def _given_by_position(options: Options, sample: TableSample, folders: list[Column]) -> dict[str, Column]:
    words = [role for role, _ in options.column_items]
    at = {column.position: column for column in sample.columns}
    whole = [at.get(j) or Column(j, "", list) for j in range(sample.width)]
    for table in (whole, sample.columns, [*sample.columns, *folders]):
        if len(table) == len(words):
            return {word: column for word, column in zip(words, table, strict=True) if word != "-"}
    raise InvalidInput(
        f"columns names {len(words)} columns, but the table has {len(sample.columns)}: use - for each to skip"
    )


def given_by_name(options: Options, sample: TableSample, folders: Sequence[Column] = ()) -> dict[str, Column]:
    table, found = [*sample.columns, *folders], {}
    for role, name in options.column_items:
        matches = [c for c in table if c.name == name] or [c for c in table if c.name.casefold() == name.casefold()]
        matches = [c for c in matches if c.position < sample.width] or matches
        if len(matches) != 1 or not name:
            has = f"has {shown(', '.join(c.name for c in table))}" if sample.has_header else "has no header"
            raise InvalidInput(
                f"columns names {shown(name)}, but {len(matches)} columns have that name: the table {has}"
            )
        found[role] = matches[0]
    if len(set(found.values())) < len(found):
        raise InvalidInput(f"columns is {shown(options.columns)}, which gives one column two roles")
    return found


def _unnamed(sample: TableSample, options: Options) -> Roles:
    columns, width = sample.columns, len(sample.columns)
    in_order = dict(zip(ROLES, columns, strict=False))
    if sample.ordered and width in (2, 3, 3 + options.timed):
        if options.timed and options.time is None and width == 3 and columns[2].holds == "times":
            timed = Suggestion({"columns": "row,col,time"}, "it is the time")
            options.notes.warn("the third item is the weight, though it looks like a time", timed)
        return Roles(in_order)
    if options.timed and width in (3, 4) and columns[-1].holds == "times":
        if width == 4 and not could_be_weight(columns[2]):
            raise Unclear(f"{columns[2]} holds text, and cannot be the weight")
        return Roles(dict(zip((*ROLES[: width - 1], "time"), columns, strict=True)), presumed=width == 4)
    if width not in (2, 3):
        lack = ", but an update needs a row and a col" * (width < 2)
        raise Unclear(f"the table has {width} unnamed column{'s' * (width != 1)}{lack}")
    if width == 2 and sample.width > columns[-1].position + 1:
        raise InvalidInput(
            "the column after row and col is empty", Suggestion({"columns": "row,col"}, "there is no weight")
        )
    return _with_presumed_delta(in_order, options) if width == 3 else Roles(in_order)


def _named(columns: list[Column], sample: TableSample, options: Options) -> Roles:
    """Find the roles from the header: by the usual names, or else by names for the two ends of a connection."""
    if not sample.log:
        try:
            by_usual_names = _by_usual_names(columns, sample, options)
        except Unclear:
            ends = endpoints(columns)
            if not ends or not (are_addresses(**ends) or names.end_of(ends["col"].name) == "path"):
                raise
        else:
            return by_usual_names
    else:
        ends = _keys_of_a_log(columns)
        if not ends:
            named_keys = [c for c in columns if names.role_of(c.name) in ("row", "col")]
            found = _by_usual_names(named_keys, sample, options).columns
            ends = {role: found[role] for role in ("row", "col")}
    others = [column for column in columns if column not in ends.values()]
    column = time_among(others)
    time = {"time": column} if column else {}
    deltas = [c for c in others if names.role_of(c.name) == "delta" and c.is_numeric and not sample.log]
    if len(deltas) == 1:
        return Roles(ends | time | {"delta": deltas[0]})
    sizes = [c for c in others if (c.is_numeric or (c.values and c.is_blank)) and names.is_a_size(c.name)]
    if sizes and not sample.log and not deltas:
        size = next((c for c in sizes if re.match("(?i)tot|bytes$", c.name)), sizes[0])
        return Roles(ends | time | {"delta": size}, presumed=True)
    return Roles(ends | time, passed_over=[*deltas, *sizes])


def _keys_of_a_log(columns: list[Column]) -> dict[str, Column]:
    """Return a log's row and col. Top-level fields named as keys win over minor fields that look like endpoints."""
    ends, own = endpoints(columns), [c for c in columns if "." not in c.name and names.role_of(c.name) in ROLES[:2]]
    keys = {str(names.role_of(column.name)): column for column in own}
    if not len(own) == len(keys) == 2 or (ends and ends["row"].has_addresses and keys["row"].name != "row"):
        return ends
    return {role: keys[role] for role in ROLES[:2]}


def _by_usual_names(columns: list[Column], sample: TableSample, options: Options) -> Roles:
    unclear = Unclear(
        f"the header {shown(', '.join(c.name for c in sample.columns))} does not say which are row, col and delta"
    )
    column = time_among(columns)
    time = {"time": column} if column else {}
    hosts = {names.role_of(c.name) or "": c for c in columns if names.plain(c.name) in names.ZEEK}
    if len(hosts) == 2:
        return Roles(hosts | time, passed_over=[c for c in columns if c.name.endswith("_bytes")])
    found: dict[str, Column] = {}
    for role in ROLES[:3]:
        matches = [c for c in columns if names.role_of(c.name) == role and not _is_an_edge_in_time(c, columns)]
        matches = [c for c in matches if names.plain(c.name) == role] or matches
        if len(matches) > 1:
            raise unclear
        if matches:
            found[role] = matches[0]
    if not found.keys() & {"row", "col"}:
        found |= endpoints(columns)
    unknown = [c for c in columns if not (names.role_of(c.name) or is_ignored(c) or c in found.values())]

    missing = [role for role in ("row", "col") if role not in found]
    if missing:
        # Unknown names stand for these in order, if they leave nothing over, or only a column that may be the delta.
        spare = len(unknown) - len(missing)
        one_for_delta = spare == 1 and "delta" not in found and not names.is_serial(unknown[0].name)
        if sample.unordered or not (spare == 0 or one_for_delta):
            raise unclear
        found |= zip(missing, unknown, strict=False)
        others = unknown[len(missing) :]
    else:
        others = [c for c in unknown if not names.is_serial(c.name)]
        # x and v are the value beside i and j, but an index in "x, y" and "u, v".
        weak = [c for c in others if names.plain(c.name) in ("x", "v")]
        if "delta" not in found and weak:
            found["delta"] = weak[0]
    if "delta" in found:
        return Roles(found | time)
    weights = [c for c in others if could_be_weight(c)]
    if not weights:
        return Roles(found | time, passed_over=[c for c in [*others, *filter(_is_a_duration, columns)] if c.is_numeric])
    is_last = not sample.unordered and weights[0].position > max(c.position for c in found.values())
    if len(weights) > 1 or not (is_last or names.is_an_amount(weights[0].name)):
        raise unclear
    return _with_presumed_delta(found | time | {"delta": weights[0]}, options)


def _with_presumed_delta(roles: dict[str, Column], options: Options) -> Roles:
    """Return the roles with a guessed delta, unless its values are times, ports or text, which are never weights."""
    delta = roles["delta"]
    if delta.holds == "times":
        if options.timed and "time" not in roles:
            return Roles({"row": roles["row"], "col": roles["col"], "time": delta})
        raise Unclear(f"{delta} looks like times, and nothing says that it is the weight")
    if delta.has_ports and roles["row"].has_addresses and roles["col"].has_addresses:
        return Roles({"row": roles["row"], "col": roles["col"]}, passed_over=[delta])
    if delta.has_names and not delta.has_quantities:
        raise Unclear(f"{delta} holds text, and cannot be the weight")
    return Roles(roles, presumed=True)


def _is_an_edge_in_time(column: Column, columns: list[Column]) -> bool:
    """Recognise "start" and "end" that hold times, beside other names for the keys."""
    if names.plain(column.name) not in ("start", "end") or column.holds != "times":
        return False
    return names.names_both_keys(c.name for c in columns if names.plain(c.name) not in ("start", "end"))


def _is_a_duration(column: Column) -> bool:
    """Recognise a duration, such as "playtime"."""
    return names.plain(column.name).endswith("time") and not names.is_the_time(column.name) and column.holds != "times"


def is_ignored(column: Column) -> bool:
    return column.typed in ("times", "spans") or names.is_of_time(column.name) or names.is_frame_index(column.name)


def could_be_weight(column: Column) -> bool:
    if names.is_code(column.name) or (column.name and is_ignored(column)):
        return False
    if column.typed is None and column.mostly(lambda value: isinstance(value, dict)):
        return False
    if column.has_names and column.is_blank:  # as where a flow log begins with no data
        return names.is_an_amount(column.name)
    return column.has_quantities if column.has_names else column.typed in (None, "numbers") and not column.is_vector


def time_among(columns: Sequence[Column]) -> Column | None:
    """Return the column that is named as the time, or else one with a time-like name and values, or None.

    One that was never set, such as the end of flows that are still open, comes last.
    """
    named = [c for c in columns if names.is_the_time(c.name)]
    if len(named) > 1:  # as in "date, time", where the second is only the hour
        named = [c for c in named if c.holds == "times" and names.plain(c.name) != "date"] or named
    about = [c for c in columns if c.typed == "times" or (names.is_of_time(c.name) and c.holds == "times")]
    about.sort(key=lambda c: (c.name.count("."), "." in c.name and not names.is_the_time(c.name.rpartition(".")[2])))
    candidates = [*named, *(c for c in about if not names.role_of(c.name))]
    return (
        next((c for c in candidates if not c.is_unset), candidates[0])
        if candidates[1:]
        else next(iter(candidates), None)
    )
