"""Whether a table is a dense matrix, and if so which of its columns hold the values."""

from itertools import pairwise
from typing import NamedTuple

from schatten_readers.options import Options
from schatten_readers.sample import RECORDS, Column, Sample, listed
from schatten_readers.sniff import names
from schatten_readers.sniff.roles import Unclear, given_roles
from schatten_readers.sniff.timing import is_ignored, time_among
from schatten_sketches.errors import InvalidInput

WIDE = 12  # a table with more numeric columns than this is not a list of updates
SHORT = 3  # a list of up to this many numbers may be only an attribute of an update


class Matrix(NamedTuple):
    values: list[Column]
    """The columns of values, or the one column that holds a vector in each record."""
    labels: Column | None
    time: Column | None


def matrix_in(sample: Sample, options: Options) -> Matrix:
    columns = [column for column in sample.own if column.name not in names.CHANGES]
    vectors = [column for column in columns if column.is_vector]
    if options.columns is not None:
        given = given_roles(sample, options) if options.by_name and vectors else {}
        if given.get("delta") not in vectors or not given.keys() <= {"row", "delta", "time"}:
            raise InvalidInput("with layout dense, columns can only choose among columns of vectors, as in delta:NAME")
        return Matrix([given["delta"]], given.get("row"), given.get("time"))
    if vectors:
        if len(vectors) > 1:
            raise Unclear(f"each of {listed(vectors)} holds vectors")
        time = time_among(columns)
        return Matrix(vectors, sample.labels or next((c for c in columns if c.has_names and c is not time), None), time)

    labels = sample.labels or next((c for c in columns if c.name.startswith("__index_level")), None)
    if columns and (not columns[0].is_numeric or (not labels and _numbers_rows(columns[0], sample))):
        labels = columns[0]
    time = next((c for c in columns if c.name and is_ignored(c) and c.holds == "times"), None)
    if options.timed and not time:
        time = next((c for c in columns if names.is_the_time(c.name)), None)
    values = [c for c in columns if c not in (labels, time) and not c.name.startswith(("__index_level", "__null_dask"))]
    words = [column for column in values if not column.is_numeric]
    if words:
        raise InvalidInput(f"a dense table holds numbers after its labels, but {listed(words)} does not: remove it")
    if not values:
        raise InvalidInput("the table has labels, but no values")
    return Matrix(values, labels, time)


def _numbers_rows(first: Column, sample: Sample) -> bool:
    """Say whether a numeric first column holds row labels: by its name, or as the only increasing integers."""
    if sample.has_header and (
        names.is_label(first.name) or names.is_of_time(first.name) or _repeats_header(first, sample)
    ):
        return True
    rises = first.index_share == 1 and len(first.numbers) > 1 and all(a < b for a, b in pairwise(first.numbers))
    if not rises or not (sample.has_header or (first.counts_records and len(first.values) > 3)):
        return False
    return len(sample.own) > 3 and all(column.index_share < 0.5 for column in sample.own[1:WIDE])


def _repeats_header(labels: Column, sample: Sample) -> bool:
    header = [column.name for column in sample.own if column is not labels and not column.name.startswith("__")]
    if not sample.has_header or len(header) < 2 or sample.length not in (None, len(header)):
        return False
    found = list(map(str, labels.values))
    return found == header[: len(found)] and (len(found) >= min(len(header), RECORDS) or sample.length is None)


def is_only_a_matrix(matrix: Matrix, sample: Sample, options: Options) -> bool:
    """Say whether the table can only be a dense matrix, and not a list of updates."""
    values, labels = matrix.values, matrix.labels
    if sample.is_matrix or options.first_row:  # with `first_row`, it continues a dense matrix
        return True
    if values[0].is_vector:
        return len(sample.own) < 3 or not 0 < values[0].width <= SHORT
    if labels and _repeats_header(labels, sample):  # pandas writes three unnamed updates this way too
        unnamed = [column.name for column in values] in (["0", "1"], ["0", "1", "2"])
        return not unnamed or labels is sample.labels or any(column.index_share < 1 for column in values[:2])
    if len(values) < 2 or sample.length == 1 or names.names_both_keys(column.name for column in sample.own):
        return False
    labels_could_be_keys = bool(
        labels and labels.position < sample.width and not (sample.has_header and is_ignored(labels))
    )
    if len(values) + labels_could_be_keys > 3:
        keys = labels_could_be_keys + (0 if len(values) > WIDE else sum(column.holds != "numbers" for column in values))
        return keys < 2 or (len(values) > 3 and _is_numbered(values))
    # The table is as narrow as a list of updates. Be strict, so that an invalid list is not read as a matrix.
    unnamed = not any(names.role_of(column.name) for column in values)
    return unnamed and not options.text and all(2 * sum(x % 1 != 0 for x in c.numbers) > len(c.numbers) for c in values)


def _is_numbered(values: list[Column]) -> bool:
    """Recognise names such as V1, V2, V3, or 0, 1, 2."""
    stem = values[0].name[:-1]
    return any(
        [column.name for column in values] == [f"{stem}{first + j}" for j in range(len(values))] for first in (0, 1)
    )


def may_be_a_matrix(matrix: Matrix, sample: Sample) -> bool:
    """Say whether a table that can be read as updates is just as plausibly the matrix itself.

    Two or three columns with no header are always updates.
    """
    values, labels = matrix.values, matrix.labels
    if not sample.has_header or len(values) < 2 or any(names.role_of(column.name) for column in values):
        return False
    if labels and (not labels.name or labels.position >= sample.width):  # R and pandas write their row names so
        return is_square(matrix, sample) or labels.has_names or (_is_numbered(values) and values[0].name != "0")
    return not labels and len(values) > 2 and _is_numbered(values) and values[0].name != "0"


def is_square(matrix: Matrix, sample: Sample) -> bool:
    return sample.length == len(matrix.values)
