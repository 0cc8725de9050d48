"""Which columns of a list of updates are the row, the col and the delta."""

from schatten_readers.options import ROLES, Options
from schatten_readers.sample import Column, Sample, listed
from schatten_readers.sniff import names
from schatten_readers.sniff.endpoints import are_addresses, endpoints
from schatten_readers.sniff.timing import is_ignored, is_surely_time, time_among
from schatten_sketches.errors import InvalidInput, Suggestion, shown

Roles = dict[str, Column]


class Unclear(Exception):
    """The table does not say which column is which. The caller adds the suggestions."""


def given_roles(sample: Sample, options: Options) -> Roles:
    """Return the roles that `columns` states."""
    if options.by_name:
        found = {role: sample.named(name, "columns") for role, name in options.column_items}
        unseen = [column.name for column in found.values() if column not in sample.columns]
        if unseen and not (options.skip_bad_lines or options.where):
            has = listed(column.name for column in sample.columns)
            raise InvalidInput(f"columns names {shown(unseen[0])}, which is missing: the first records have {has}")
        if len({column.name for column in found.values()}) < len(found):
            raise InvalidInput(f"columns is {shown(options.columns)}, which gives one column two roles")
        return found
    words, at = [role for role, _ in options.column_items], {column.position: column for column in sample.own}
    for table in ([at.get(j) or Column(j, "", list) for j in range(sample.width)], sample.own, sample.columns):
        if len(table) == len(words):
            return {word: column for word, column in zip(words, table, strict=True) if word != "-"}
    raise InvalidInput(
        f"columns names {len(words)} columns, but the table has {len(sample.own)}: use - for each to skip"
    )


def inferred_roles(columns: list[Column], sample: Sample, options: Options) -> Roles:
    """Return the roles of some of a sample's columns. A folder fills a role that the file's own columns leave open."""
    own = [column for column in columns if not column.folder and column.name not in names.CHANGES]
    folders = [column for column in columns if column.folder]
    useful = [folder for folder in folders if _fills_a_role(folder, own, options)]
    if not sample.has_header:
        if len(own) > 2 or not useful:
            return _unnamed(own, sample, options)
        open_roles = [role for role in ROLES[:3] if role not in (names.role_of(folder.name) for folder in useful)]
        if len(own) == 2 and open_roles[:2] != ["row", "col"]:
            raise Unclear(f"the table has 2 unnamed columns, and its folders have {useful[0]}")
        return dict(zip(open_roles, own, strict=False)) | {str(names.role_of(one.name)): one for one in useful}
    try:
        return _named([*own, *useful], sample, options)
    except Unclear:
        if len(useful) == len(folders):
            raise
        return _named([*own, *folders], sample, options)


def _fills_a_role(folder: Column, own: list[Column], options: Options) -> bool:
    role = names.role_of(folder.name)
    if not role or role in (names.role_of(column.name) for column in own):
        return False
    return not folder.has_names or (options.text and role != "delta")


def _unnamed(columns: list[Column], sample: Sample, options: Options) -> Roles:
    width, in_order = len(columns), dict(zip(ROLES, columns, strict=False))
    if sample.ordered and width in (2, 3, 3 + options.timed):
        return in_order
    if options.timed and width == 4 and is_surely_time(columns[3], options) and could_be_weight(columns[2]):
        return _with_third(in_order, options)
    if width not in (2, 3):
        lack = ", but an update needs a row and a col" * (width < 2)
        raise Unclear(f"the table has {width} unnamed column{'s' * (width != 1)}{lack}")
    if columns[0].holds == "times" and ":" in str(columns[0].values[0]):
        raise Unclear("the first column holds moments, which are hardly keys")
    if width == 2 and sample.width > columns[-1].position + 1:
        no_weight = Suggestion({"columns": "row,col"}, "there is no weight")
        raise InvalidInput("the column after row and col is empty", no_weight)
    return _with_third(in_order, options) if width == 3 else in_order


def _with_third(roles: Roles, options: Options) -> Roles:
    """Check a third column that is taken for the delta by its position alone. It may be a time or a port instead."""
    third, others = roles["delta"], {role: column for role, column in roles.items() if role != "delta"}
    if third.holds == "times" and "time" not in roles:
        if options.timed and is_surely_time(third, options):
            return others | {"time": third}
        raise Unclear(f"{third} looks like times, and may also be the weight")
    if third.has_ports and roles["row"].has_addresses and roles["col"].has_addresses:
        return others
    if third.is_vector or (third.has_names and not third.has_quantities):
        raise Unclear(f"{third} holds {'vectors' if third.is_vector else 'text'}, and cannot be the weight")
    return roles


def _named(columns: list[Column], sample: Sample, options: Options) -> Roles:
    found = _named_keys(columns, sample)
    time = time_among([column for column in columns if column not in found.values()])
    found |= {"time": time} if time else {}
    others = [column for column in columns if column not in found.values()]
    weights = [column for column in others if names.role_of(column.name) == "delta"]
    unknown = [column for column in others if not (names.role_of(column.name) or is_ignored(column))]

    missing = [role for role in ("row", "col") if role not in found]
    if missing:  # unknown names stand for these in order, if they leave nothing over but perhaps a delta
        spare = len(unknown) - len(missing)
        one_for_delta = spare == 1 and not weights and not names.is_serial(unknown[0].name)
        has_rivals = any(names.role_of(column.name) in missing for column in others)
        is_a_size = any(names.is_a_size(column.name) for column in unknown[: len(missing)])
        if sample.fields_of or sample.log or has_rivals or is_a_size or not (spare == 0 or one_for_delta):
            names_seen = listed(column.name for column in sample.columns)
            raise Unclear(f"the names {names_seen} do not say which are the row and the col")
        found |= zip(missing, unknown, strict=False)
        unknown = unknown[len(missing) :]
    if sample.log or names.plain(found["row"].name) in names.ZEEK:
        return found
    if weights:
        return found | {"delta": _only(weights, "delta", sample)}
    return _with_other_weight(found, [c for c in unknown if not names.is_serial(c.name)], columns, sample, options)


def _with_other_weight(
    found: Roles, unknown: list[Column], columns: list[Column], sample: Sample, options: Options
) -> Roles:
    """Return the roles of a table in which no column has one of the usual names for a weight."""
    row, col = found["row"], found["col"]
    able = [column for column in unknown if could_be_weight(column)]
    if not able:
        return found
    known = [c for c in able if names.is_the_size(c.name) or names.plain(c.name) in ("x", "v")]
    known = known or [column for column in able if names.is_an_amount(column.name) and len(able) == 1]
    if known:
        return found | {"delta": _only(known, "bytes", sample)}
    is_last = not sample.fields_of and able[0].position > max(row.position, col.position)
    if is_last and sum(not names.is_frame_index(column.name) for column in columns) == 3:
        return _with_third(found | {"delta": able[0]}, options)
    is_a_log = endpoints([row, col]) and (are_addresses(row, col) or names.end_of(col.name) == "path")
    able = [column for column in able if names.is_a_size(column.name) or not is_a_log]
    able = [column for column in able if names.is_a_size(column.name) or not is_surely_time(column, options)]
    if able:
        raise Unclear(f"nothing says whether each record counts 1, or has a weight in {listed(able, 4)}")
    return found


def _only(columns: list[Column], exact: str, sample: Sample) -> Column:
    """Return the one column that has a name for the weight. Of several, one with the exact name wins."""
    chosen = [column for column in columns if names.plain(column.name) == exact] if columns[1:] else columns
    is_everywhere = not sample.fields_of or all(len(c.values) <= len(one.values) for one in chosen for c in sample.own)
    if len(chosen) != 1 or (columns[1:] and not is_everywhere):
        raise Unclear(f"each of {listed(columns)} may be the weight")
    return chosen[0]


def _named_keys(columns: list[Column], sample: Sample) -> Roles:
    """Return those of the row and the col that the names settle: by the usual names, or as the ends of a connection."""
    usual: Roles = {}
    for role in ("row", "col"):
        matches = [c for c in columns if names.role_of(c.name) == role and not _is_an_edge_in_time(c, columns)]
        matches = [c for c in matches if c.typed != "other" or not sample.log]  # a struct stands for its fields
        matches = [c for c in matches if names.plain(c.name) in (role, *names.ZEEK)] or matches
        matches = [c for c in matches if "." not in c.name or not sample.log] or matches
        usual |= {role: matches[0]} if len(matches) == 1 else {}
    if len(usual) == 2 and (not sample.log or usual["row"].name == "row"):
        return usual
    ends = endpoints(columns)
    if len(usual) == 2:
        return ends if ends and (ends["row"].has_addresses or "." in usual["row"].name) else usual
    is_named = any(names.role_of(column.name) in ("row", "col") for column in columns)
    if ends and (sample.log or not is_named or are_addresses(**ends) or names.end_of(ends["col"].name) == "path"):
        return ends
    return usual


def _is_an_edge_in_time(column: Column, columns: list[Column]) -> bool:
    """Recognise "start" and "end" that hold times, beside other names for the keys."""
    if names.plain(column.name) not in ("start", "end") or column.holds != "times":
        return False
    return names.names_both_keys(c.name for c in columns if names.plain(c.name) not in ("start", "end"))


def could_be_weight(column: Column) -> bool:
    if names.is_code(column.name) or (column.name and is_ignored(column)):
        return False
    if column.typed is None and column.mostly(lambda value: isinstance(value, bool)):
        return False
    if column.is_blank:  # as where a flow log begins with no data
        return names.is_an_amount(column.name)
    return column.has_quantities if column.has_names else column.is_numeric
