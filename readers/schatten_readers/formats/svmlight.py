"""svmlight and LIBSVM files: each line is a label and one row, as pairs of a column and a value."""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from schatten_readers.decode import checks
from schatten_readers.options import Options
from schatten_readers.skipping import bad_line
from schatten_readers.source import Source
from schatten_readers.symmetry import Stored
from schatten_readers.text import chunks, numerals
from schatten_sketches.batch import Updates
from schatten_sketches.errors import InvalidInput, shown

_BESIDE_PAIRS = re.compile(r"^[^\s:]*(?=\s|$)|\sqid:\S+")


def read_svmlight(source: Source, options: Options) -> Iterator[Updates]:
    options.notes.description = "read as svmlight, with a row on each line; ignored the labels"
    options.require_no_expressions("svmlight")
    for chunk in chunks(source, options):
        lines = [(n, line.partition("#")[0]) for n, line in enumerate(chunk.lines(), chunk.first_line)]
        lines = [(n, _BESIDE_PAIRS.sub("", line)) for n, line in lines if line.strip()]
        try:
            updates = _quickly([pairs for _, pairs in lines], options)
        except (pa.ArrowException, InvalidInput, UnicodeError):
            updates = _quickly(_cleaned(lines, options), options)
        yield updates


def _quickly(rows: list[str], options: Options) -> Updates:
    tokens = pc.ascii_split_whitespace(pa.array(rows, pa.large_string()))
    pairs, owners = pc.list_flatten(tokens), pc.list_parent_indices(tokens).to_numpy()
    filled = np.asarray(pc.not_equal(pairs, ""))
    split = pc.split_pattern(pairs.filter(filled), ":")
    halves = pc.list_flatten(split)
    if (pc.list_value_length(split).to_numpy() != 2).any():
        raise InvalidInput("not pairs")
    numbers = owners[filled] + options.next_row() + (options.base or 0)
    cols, values = halves[::2].cast(pa.int64()), halves[1::2].cast(pa.float64())
    updates = checks.checked(numbers, cols, values, options, lambda i: f"row {numbers[i]}")
    options.notes.height += len(rows)
    return Stored.of(updates, numbers, cols.to_numpy()) if options.spec.symmetric else updates


def _cleaned(lines: list[tuple[int, str]], options: Options) -> list[str]:
    """Return the rows that can be read, in plain numerals."""
    rows = []
    for number, line in lines:
        try:
            rows.append(_plain_row(line, number, options))
        except InvalidInput as error:
            bad_line(error, options)
    return rows


def _plain_row(line: str, number: int, options: Options) -> str:
    pairs = [_pair(token, number) for token in line.split()]
    checks.keys([col for col, _ in pairs], 1, options, lambda _: f"line {number}")
    checks.values([value for _, value in pairs], "value", lambda _: f"line {number}")
    return " ".join(f"{col}:{value!r}" for col, value in pairs)


def _pair(token: str, line: int) -> tuple[int, int | float]:
    col, _, value = token.partition(":")
    index, number = numerals.parse(col), numerals.parse(value)
    if not isinstance(index, int) or number is None:
        raise InvalidInput(f"line {line}: {shown(token)} is not a column and a finite value, such as 3:0.5")
    return index, number
