"""From the sample of a table to its reading."""

from contextlib import suppress
from dataclasses import replace

from schatten_readers import sql
from schatten_readers.options import ROLES, Options
from schatten_readers.reading import NAMES, UNDIRECTED, Reading
from schatten_readers.sample import Column, Sample, listed
from schatten_readers.sniff import names, suggestions
from schatten_readers.sniff.endpoints import are_addresses, endpoints
from schatten_readers.sniff.matrix import WIDE, Matrix, is_only_a_matrix, matrix_in, may_be_a_matrix
from schatten_readers.sniff.roles import Roles, Unclear, given_roles, inferred_roles
from schatten_readers.sniff.stored import once
from schatten_readers.sniff.timing import clock_in, is_surely_time, require_unambiguous, time_among, time_roles
from schatten_sketches.errors import InvalidInput, Suggestion, shown
from schatten_sketches.findings.finding import ColumnNames

_DASHED = ("access", "W3C", "key=value", "Zeek")  # the logs in which a dash always means "no value"
_TOTALS = ("total", "sum", "all", "grand total")


def sniff(sample: Sample, options: Options) -> Reading:
    """Decide what each column is for, or raise `InvalidInput` with the options that would settle it."""
    reading = _selected(sample, options) if options.select else once(sample, options, _inferred)
    changes = [(names.CHANGES[column.name], column) for column in sample.own if column.name in names.CHANGES]
    reading = replace(reading, roles=[*reading.roles, *(one for one in changes if not reading.column(one[0]))])
    if sample.undirected and not (options.columns or options.select or options.spec.symmetric):
        reading = replace(reading, mirrored=True)
    if not options.notes.description:
        _describe(reading, sample, options)
        options.notes.named_roles = {role: column.name for role, column in reading.roles if sample.has_header}
    return reading


def _selected(sample: Sample, options: Options) -> Reading:
    """Return the reading for a `select`. If that gives no time, the table's own is used."""
    fields, given = sql.parsed(options.where, options.select)
    roles = {role: Column(-1, "", list) for role in ROLES if role in given and (role != "time" or options.reads_times)}
    if options.reads_times and "time" not in given:
        used = {  # a key or a weight is not the time, though its numbers may look like one
            f"field {name}": column
            for name, column in sql.fields_in(sample, options).items()
            if fields[name] == "select" and column.is_numeric and is_surely_time(column, options)
        }
        time = time_among(sample.own)
        roles |= time_roles(used | ({"time": time} if time else {}), clock_in(sample), sample, options)
    ends = endpoints(sample.own)
    return Reading(list(roles.items()), has_dashes=sample.log in _DASHED or bool(ends and are_addresses(**ends)))


def _inferred(sample: Sample, options: Options) -> Reading:
    matrix = None
    try:
        if options.layout == "dense":
            return _as_matrix(matrix_in(sample, options), sample, options)
        matrix = _possible_matrix(sample, options)
        if matrix and is_only_a_matrix(matrix, sample, options):
            _require_no_total(matrix)
            return _as_matrix(matrix, sample, options)
        if matrix and may_be_a_matrix(matrix, sample):
            raise Unclear("the table may be a list of updates or the matrix itself")
        return _as_updates(matrix, sample, options)
    except Unclear as unclear:
        if matrix and options.spec.traits.takes_rows and not any(column.holds == "times" for column in matrix.values):
            return _as_matrix(matrix, sample, options)
        raise _refusal(str(unclear), suggestions.for_table(matrix, sample, options), sample) from None


def _possible_matrix(sample: Sample, options: Options) -> Matrix | None:
    has_keys = names.names_both_keys(column.name for column in sample.columns)
    is_labelled_square = sample.length in (len(sample.own), len(sample.own) - 1) and not options.partition
    if options.layout or options.columns is not None or (has_keys and not is_labelled_square):
        return None
    with suppress(InvalidInput):
        matrix = matrix_in(sample, options)
        if matrix.values[0].is_vector:
            return None if has_keys else matrix
        return None if sample.fields_of or sample.log else matrix
    return None


def _require_no_total(matrix: Matrix) -> None:
    last = str(matrix.labels.values[-1:] and matrix.labels.values[-1]) if matrix.labels else ""
    if last.casefold() in _TOTALS and not matrix.values[0].is_vector:
        raise InvalidInput(
            f"the row {shown(last)} may be the sum of the others: if it is, remove it", suggestions.DENSE
        )


def _refusal(cause: str, offered: list[Suggestion], sample: Sample) -> InvalidInput:
    """Return the error for an unclear table, with what else may help. Where that is likelier, it stands alone."""
    words = [column for column in sample.own[1:] if not column.is_numeric]
    has_keys = (
        names.names_both_keys(column.name for column in sample.own) or sum(c.has_addresses for c in sample.own) > 1
    )
    lists = [
        c for c in sample.own if c.typed is None and c.mostly(lambda x: isinstance(x, list) and dict in map(type, x))
    ]
    if len(words) == 1 and sum(column.holds == "numbers" for column in sample.own[:WIDE]) > 2:
        return InvalidInput(f"{cause}; as the matrix itself it must lose {words[0]}, which holds no numbers", *offered)
    if lists and not has_keys:
        return InvalidInput(f"{cause}; if the records lie in the list {lists[0]}, write them one on each line")
    if not (sample.has_header or sample.ordered) and (len(words) > 4 or not offered):
        return InvalidInput(f"{cause}; for the lines of a log, give a pattern", *offered * has_keys)
    return InvalidInput(cause if offered else f"{cause}; name them in columns, or compute them in select", *offered)


def _as_matrix(matrix: Matrix, sample: Sample, options: Options) -> Reading:
    values, labels, time = matrix
    roles = [("vector" if values[0].is_vector else "value", column) for column in values]
    if labels and options.text:
        roles.append(("label", labels))
    if time and options.reads_times:
        require_unambiguous(time, options)
        roles.append(("time", time))
    return Reading(roles)


def _as_updates(matrix: Matrix | None, sample: Sample, options: Options) -> Reading:
    is_given, clock = options.columns is not None, clock_in(sample) if options.reads_times else None
    if is_given:
        roles = given_roles(sample, options)
    else:
        roles = inferred_roles([column for column in sample.columns if column is not clock], sample, options)
    times = time_roles(roles, clock, sample, options) if options.reads_times else {}
    roles = {role: column for role, column in roles.items() if role != "time"} | times
    for key in (roles["row"], roles["col"]):
        _require_keys(key, bool(matrix), is_given, options)

    direction = None if is_given else next(filter(_is_direction, sample.own), None)
    if direction and not options.spec.symmetric:
        roles["direction"] = direction
    time, is_stated = roles.get("time"), is_given or sample.ordered
    return Reading(
        list(roles.items()),
        has_dashes=sample.log in _DASHED or (options.text and are_addresses(roles["row"], roles["col"])),
        time_by_looks=bool(time and time.is_numeric and not (is_stated or names.is_of_time(time.name))),
    )


def _require_keys(column: Column, may_be_dense: bool, is_given: bool, options: Options) -> None:
    if column.is_vector and not is_given:
        raise Unclear(f"{column} holds vectors, and cannot be a key")
    if column.has_names and not options.text:
        example = next((f", such as {shown(value)}" for value in column.values if isinstance(value, str)), "")
        raise InvalidInput(f"{column} holds names{example}, but the matrix has indices as its keys", NAMES)
    if may_be_dense and not options.text and len(column.values) > 2 and column.index_share < 0.75:
        raise InvalidInput(f"{column} holds numbers that are no indices", suggestions.DENSE)


def _is_direction(column: Column) -> bool:
    """Recognise the column in which Gephi says whether an edge is directed."""
    if names.plain(column.name) != "type" or not column.has_names:
        return False
    return {str(value).lower() for value in column.values if value} <= {UNDIRECTED, "directed"}


def _describe(reading: Reading, sample: Sample, options: Options) -> None:
    """Note how the table is read, and what it calls its keys and its weight."""
    values = [column for role, column in reading.roles if role in ("value", "vector")]
    others: Roles = {role: column for role, column in reading.roles if role not in ("value", "vector")}
    parts = [f"{role} = {column}" for role, column in others.items() if role in (*ROLES, "label")]
    if values:
        what = (
            f"its rows in {values[0]}" if values[0].is_vector else f"{len(values):,} column{'s' * (len(values) != 1)}"
        )
        said = [f"read as the matrix itself, with {', '.join([what, *parts])}"]
    elif options.select:
        said = ["read as updates, by select" + (f", with {parts[-1]}" if others.get("time") in sample.columns else "")]
    else:
        said = [f"read as updates, with {', '.join(parts)}" + ", and each record counts 1" * ("delta" not in others)]
        names_used = ColumnNames.of(*(others[role].name if role in others else None for role in ColumnNames._fields))
        options.notes.name_columns(names_used)
        if options.timed:
            options.schema.name_columns(names_used)
    said += ["keys are text"] * options.text + ["deleted rows are taken back"] * ("deleted" in others)
    said += ["undirected edges are mirrored"] * (reading.mirrored or "direction" in others)
    used = {column for _, column in reading.roles}
    ignored = [] if options.select else [column for column in sample.own if column not in used]
    options.notes.description = "; ".join(said + [f"ignored {listed(ignored, 6)}"] * bool(ignored))
