"""The options that settle what a table leaves open, the likeliest first."""

from schatten_readers.options import ROLES, Options
from schatten_readers.sample import Column, Sample
from schatten_readers.sniff import names
from schatten_readers.sniff.endpoints import endpoints
from schatten_readers.sniff.matrix import WIDE, Matrix, is_square
from schatten_readers.sniff.roles import could_be_weight
from schatten_readers.sniff.timing import is_ignored, time_among
from schatten_sketches.errors import Suggestion

DENSE = Suggestion({"layout": "dense"}, "the table is the matrix itself")

MAX_WEIGHTS = 3
BY_POSITION = 6  # columns, up to which a suggestion lists them by position though they have names

_STATUSES = {200, 201, 204, 206, 301, 302, 303, 304, 307, 308, 400, 401, 403, 404, 405, 429, 499, 500, 502, 503, 504}
_PROTOCOLS = {1, 2, 6, 17, 47, 50, 58}


def for_table(matrix: Matrix | None, sample: Sample, options: Options) -> list[Suggestion]:
    vectors = [column for column in sample.own if column.is_vector]
    if len(vectors) > 1:
        return [
            Suggestion({"layout": "dense", "columns": f"delta:{c.name}"}, f"{c} holds the rows") for c in vectors[:3]
        ]
    as_updates = _as_updates(sample, options)
    if not matrix or (len(matrix.values) < 2 and matrix.labels and not vectors):
        return as_updates
    return [DENSE, *as_updates] if _is_likelier_dense(matrix, sample) else [*as_updates, DENSE]


def _is_likelier_dense(matrix: Matrix, sample: Sample) -> bool:
    if matrix.values[0].is_vector or any(column.holds == "times" for column in sample.own):
        return False
    first_two = [column for column in sample.own if column.name or not sample.has_header][:2]
    is_wide = len(matrix.values) > (WIDE // 2 if sample.has_header else len(ROLES))
    has_labels = bool(matrix.labels and matrix.labels.has_names and not names.role_of(matrix.labels.name))
    return is_wide or has_labels or is_square(matrix, sample) or any(c.holds == "numbers" for c in first_two)


def columns_option(chosen: dict[str, Column], sample: Sample, reason: str) -> Suggestion:
    """Return the suggestion of a `columns` option that gives these roles."""
    header = [column.name for column in sample.own]
    are_usable = all(
        c.name.isprintable() and c.name and "," not in c.name and header.count(c.name) < 2 for c in chosen.values()
    )
    if are_usable and (sample.fields_of or len(header) > BY_POSITION or any(c.folder for c in chosen.values())):
        return Suggestion({"columns": ",".join(f"{role}:{column.name}" for role, column in chosen.items())}, reason)
    at = {column: role for role, column in chosen.items()}
    return Suggestion({"columns": ",".join(at.get(column, "-") for column in sample.own)}, reason)


def _as_updates(sample: Sample, options: Options) -> list[Suggestion]:
    keys = _likeliest_keys(sample)
    if len(keys) < 2:
        return []
    others = [column for column in sample.own if column not in keys.values()]
    time = time_among(others) or next((column for column in others if column.holds == "times"), None)
    chosen = keys | ({"time": time} if time and options.timed else {})
    weights = [c for c in others if c is not time and c.is_numeric and could_be_weight(c) and not _holds_codes(c, keys)]
    weights = [column for column in weights if column.holds != "times" or names.is_a_size(column.name)]
    if sample.log or len(others) > BY_POSITION:  # among many fields, only a name speaks for one
        weights = [c for c in weights if names.role_of(c.name) == "delta" or names.is_a_size(c.name)]
    weights.sort(
        key=lambda c: (names.role_of(c.name) != "delta", not names.is_a_size(c.name), c.position < keys["col"].position)
    )

    counting = columns_option(chosen, sample, "each record counts 1")
    weighted = [columns_option(chosen | {"delta": c}, sample, f"{c} is the weight") for c in weights[:MAX_WEIGHTS]]
    if time and len(others) == 1 and time.is_numeric:
        return [counting, columns_option(keys | {"delta": time}, sample, f"{time} is the weight")]
    is_known = bool(weights) and (names.role_of(weights[0].name) == "delta" or names.is_the_size(weights[0].name))
    is_obvious = len(weights) == 1 and (not sample.has_header or sum(bool(c.name) for c in sample.own) == 3)
    return [*weighted, counting] if is_known or is_obvious else [counting, *weighted]


def _holds_codes(column: Column, keys: dict[str, Column]) -> bool:
    """Recognise an unnamed column of ports, HTTP statuses or IP protocols, or one that numbers the records."""
    if column.name:
        return False
    values = set(column.numbers)
    of_traffic = values <= _STATUSES or (keys["row"].has_addresses and values <= _PROTOCOLS)
    return column.has_ports or column.counts_records or of_traffic or (len(values) == 1 and len(column.numbers) > 2)


def _likeliest_keys(sample: Sample) -> dict[str, Column]:
    """Choose the columns that are named as keys; then addresses, or other names; then indices."""
    named = endpoints(sample.own)
    for column in sorted(sample.own, key=lambda c: names.is_everyday(c.name)):
        if names.role_of(column.name) in ("row", "col") and column not in named.values():
            named.setdefault(str(names.role_of(column.name)), column)
    able = [c for c in sample.own if c.holds in ("indices", "names") and not (sample.has_header and is_ignored(c))]
    able = [c for c in able if names.role_of(c.name) != "delta" and c not in named.values() and not c.is_blank]
    able = [c for c in able if c.name not in names.CHANGES]

    def unlikeliness(column: Column) -> tuple[bool, ...]:
        is_serial = column.counts_records or names.is_serial(column.name)
        is_constant = column.has_names and len(column.values) > 1 and len(set(map(str, column.values))) == 1
        is_before_the_row = "row" in named and column.position < named["row"].position
        return not column.has_addresses, is_serial, column.has_ports, is_constant, is_before_the_row

    missing = [role for role in ("row", "col") if role not in named]
    if missing and len(able) > BY_POSITION:  # any choice among so many would be a guess
        able = [column for column in able if column.has_addresses]
    likeliest = sorted(sorted(able, key=unlikeliness)[: len(missing)], key=lambda column: column.position)
    named |= zip(missing, likeliest, strict=False)
    return {role: named[role] for role in ("row", "col") if role in named}
