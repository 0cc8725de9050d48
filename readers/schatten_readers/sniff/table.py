"""From the sample of a table to its reading."""

from contextlib import suppress
from typing import Any

import pyarrow as pa

from schatten_readers.options import Options
from schatten_readers.reading import UNDIRECTED, Reading
from schatten_readers.sniff import names, suggestions
from schatten_readers.sniff.endpoints import DASHED, NO_VALUE, are_addresses
from schatten_readers.sniff.guesses import as_before
from schatten_readers.sniff.matrix import WIDE, Matrix, is_only_a_matrix, matrix_in, may_be_a_matrix
from schatten_readers.sniff.roles import ROLES, Roles, Unclear, roles_of
from schatten_readers.sniff.sample import Column, TableSample, listed
from schatten_readers.sniff.timing import require_unambiguous, roles_with_time
from schatten_readers.text import numerals
from schatten_sketches.errors import InvalidInput, Suggestion, shown
from schatten_sketches.findings.finding import ColumnNames


def sniff(sample: TableSample, options: Options) -> Reading:
    """Decide what each column is for, or raise `InvalidInput` with the options that would settle it."""
    reading = as_before(sample, options, _guessed)
    if options.guesses and options.timed:
        options.guesses.name_columns(options.notes.column_names)
    return reading


def _guessed(sample: TableSample, options: Options) -> Reading:
    matrix = None
    try:
        if options.layout == "dense":
            return _as_matrix(matrix_in(sample, options), sample, options)
        matrix = _possible_matrix(sample, options)
        if matrix and is_only_a_matrix(matrix, sample, options):
            options.notes.guessed |= not (options.spec.traits.takes_rows and matrix.values[0].is_vector)
            return _as_matrix(matrix, sample, options)
        find = roles_with_time if _reads_times(options) else roles_of
        return _as_updates(find(sample, options), matrix, sample, options)
    except Unclear as unclear:
        if matrix and options.spec.traits.takes_rows and not any(column.holds == "times" for column in matrix.values):
            options.notes.guessed = True
            return _as_matrix(matrix, sample, options)
        raise InvalidInput(f"{unclear}{_why_not_dense(sample)}", *_suggestions(matrix, sample, options)) from None


def _possible_matrix(sample: TableSample, options: Options) -> Matrix | None:
    header = [*(column.name for column in sample.columns), *dict(options.partition)]
    labelled_square = sample.length in (len(sample.columns), len(sample.columns) - 1) and not options.partition
    if sample.log and not any(column.is_vector for column in sample.columns):
        return None
    if options.layout is None and options.columns is None and (labelled_square or not names.names_both_keys(header)):
        with suppress(InvalidInput):
            matrix = matrix_in(sample, options)
            if not matrix.values[0].is_vector:
                return None if sample.unordered else matrix
            return None if names.names_both_keys(header) else matrix
    return None


def _suggestions(matrix: Matrix | None, sample: TableSample, options: Options) -> list[Suggestion]:
    vectors = [column for column in sample.columns if column.is_vector]
    if len(vectors) > 1:
        return [
            Suggestion({"layout": "dense", "columns": f"delta:{c.name}"}, f"{c} holds the rows") for c in vectors[:3]
        ]
    as_updates = suggestions.as_updates(sample, options)
    if not matrix or (len(matrix.values) < 2 and matrix.labels and not vectors):
        return as_updates
    return [suggestions.DENSE, *as_updates] if _is_likelier_dense(matrix, sample) else [*as_updates, suggestions.DENSE]


def _is_likelier_dense(matrix: Matrix, sample: TableSample) -> bool:
    """Return whether the table is more likely a dense matrix than a list of updates."""
    if matrix.values[0].is_vector or any(column.holds == "times" for column in sample.columns):
        return False
    first_two = [column for column in sample.columns if column.name or not sample.has_header][:2]
    wide = len(matrix.values) > (WIDE // 2 if sample.has_header else len(ROLES))
    return wide or any(column.holds == "numbers" for column in first_two) or may_be_a_matrix(matrix, sample)


def _why_not_dense(sample: TableSample) -> str:
    """Explain a table of numbers with a column of words among them."""
    words = [column for column in sample.columns[1:] if not column.is_numeric]
    mostly_numbers = len(words) == 1 and sum(column.holds == "numbers" for column in sample.columns[:WIDE]) > 2
    return f"; as the matrix itself it must lose {words[0]}, which holds no numbers" if mostly_numbers else ""


def _as_matrix(matrix: Matrix, sample: TableSample, options: Options) -> Reading:
    values, labels, time = matrix
    vector = values[0].is_vector
    uses = {column.position: "vector" if vector else "value" for column in values}
    if labels and options.text:
        uses[labels.position] = "label"
    if time and time.position not in uses and _reads_times(options):
        require_unambiguous(time, options)
        uses[time.position] = "time"
    what = f"its rows in {values[0]}" if vector else f"{len(values):,} column{'s' * (len(values) != 1)}"
    labelled = f", labelled by {'its index' if labels.position >= sample.width else labels}" if labels else ""
    timed = f", time = {time}" if time and options.timed else ""
    _describe(
        f"read as the matrix itself, with {what}{labelled}{timed}", [*values, labels, timed and time], sample, options
    )
    header = [column.name for column in values] if sample.has_header and not vector else None
    return Reading(uses, header=header, period=time.period if time else None)


def _as_updates(roles: Roles, matrix: Matrix | None, sample: TableSample, options: Options) -> Reading:
    chosen = {role: column for role, column in roles.columns.items() if role != "time" or options.timed}
    keys, is_explicit, notes = [chosen["row"], chosen["col"]], options.columns is not None, options.notes
    for column in keys:
        require_keys(column, options)
        if matrix and not options.text and len(column.values) > 2 and column.index_share < 0.75:
            raise InvalidInput(f"{column} holds numbers that are no indices", suggestions.DENSE)

    direction = None if is_explicit else next(filter(_is_direction, sample.columns), None)
    undirected = not is_explicit and (sample.undirected or direction is not None)
    fetched = {role: column for role, column in chosen.items() if role != "time" or _reads_times(options)}
    if direction and not options.spec.symmetric:
        fetched["direction"] = direction
    uses = {column.position: role for role, column in fetched.items() if column.position < sample.width}
    if not uses:
        raise InvalidInput("the folders' names give every column of an update, and the file none: keep one in the file")
    constants = {role: _constant(c, role, sample, options) for role, c in fetched.items() if c.position >= sample.width}

    summary = ", ".join(f"{role} = {column}" for role, column in chosen.items())
    summary += "" if "delta" in chosen else ", and each record counts 1"
    summary += "; keys are text" if options.text else ""
    summary += "; undirected edges are mirrored" if undirected else ""
    _describe(f"read as updates, with {summary}", [*chosen.values(), direction], sample, options)
    notes.name_columns(ColumnNames.of(*(chosen[role].name if role in chosen else None for role in ColumnNames._fields)))
    if not is_explicit:
        by_place = sample.has_header and not all(names.role_of(column.name) for column in keys)
        notes.guessed |= undirected or by_place or bool(roles.passed_over)
        _add_warnings(roles, chosen, matrix, sample, options)
    time = fetched.get("time")
    return Reading(
        uses,
        constants,
        mirrored=undirected and not options.spec.symmetric,
        absent=NO_VALUE if sample.log in DASHED or (options.text and are_addresses(*keys)) else [],
        period=time.period if time else None,
        time_by_looks=bool(
            time and not (is_explicit or sample.ordered or names.is_of_time(time.name) or time.typed == "times")
        ),
    )


def require_keys(column: Column, options: Options) -> None:
    if column.has_names and not options.text:
        example = next((f", such as {shown(value)}" for value in column.values if isinstance(value, str)), "")
        raise InvalidInput(f"{column} holds names{example}, but the matrix has indices as its keys", suggestions.NAMES)


def _add_warnings(
    roles: Roles, chosen: dict[str, Column], matrix: Matrix | None, sample: TableSample, options: Options
) -> None:
    if matrix and may_be_a_matrix(matrix, sample):
        options.notes.warn("this may also be a small matrix", suggestions.DENSE)
    chosen = {role: column for role, column in chosen.items() if role in ROLES}
    if roles.presumed and (sample.has_header or "time" in chosen):
        unweighted = {role: column for role, column in chosen.items() if role != "delta"}
        options.notes.warn(
            f"{chosen['delta']} was taken for the weight",
            suggestions.columns_option(unweighted, sample, "each record counts 1"),
        )
    elif roles.passed_over:
        weights = roles.passed_over
        weighted = suggestions.columns_option(chosen | {"delta": weights[0]}, sample, f"{weights[0]} is the weight")
        options.notes.warn("no column was taken for the weight", weighted)


def _describe(description: str, used: list[Any], sample: TableSample, options: Options) -> None:
    positions = {column.position for column in used if column}
    ignored = [column for column in sample.columns if column.position not in positions]
    ignoring = f"; ignored {listed(ignored)}" if ignored else ""
    options.notes.description = options.notes.description or description + ignoring


def _reads_times(options: Options) -> bool:
    return options.timed and options.time is None


def _is_direction(column: Column) -> bool:
    """Recognise the column in which Gephi says whether an edge is directed."""
    if names.plain(column.name) != "type" or not column.has_names:
        return False
    return {str(value).lower() for value in column.values if value} <= {UNDIRECTED, "directed"}


def _constant(folder: Column, role: str, sample: TableSample, options: Options) -> Any:
    name, value = options.partition[folder.position - sample.width]
    if role in ("time", "clock") and value is not None and folder.values:
        return folder.values[0]
    as_text = role == "time" or (options.text and role != "delta")
    try:
        return pa.scalar(value if as_text or value is None else numerals.parse(value, ".", lenient=False)).as_py()
    except (ValueError, OverflowError):
        wanted = "UTF-8" if as_text else 'a number that fits; for names, use keys "text"'
        raise InvalidInput(f"in the folder's name, {shown(name)} is {shown(value)}, which is not {wanted}") from None
