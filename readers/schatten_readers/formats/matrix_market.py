"""Matrix Market files. The body goes through the table reader, which refuses what scipy's would misread."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from schatten_readers.decode import checks
from schatten_readers.decode.numbers import with_numbers
from schatten_readers.options import Options
from schatten_readers.records import Place
from schatten_readers.sample import Column
from schatten_readers.source import Source
from schatten_readers.symmetry import Stored
from schatten_readers.text import Chunk, chunks
from schatten_readers.text.cells import SPACE, is_filler
from schatten_readers.text.numerals import PLAIN
from schatten_readers.text.tables import Layout, TextTable
from schatten_sketches.arrays import Array
from schatten_sketches.batch import Updates
from schatten_sketches.errors import InvalidInput, shown
from schatten_sketches.spec import INDEX_LIMIT

_MIRROR = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_WORDS = (
    ("matrix",),
    ("coordinate", "array"),
    ("real", "double", "integer", "unsigned-integer", "pattern"),
    tuple(_MIRROR),
)


class Header(NamedTuple):
    dense: bool
    field: str
    mirror: int
    """The sign with which an entry off the diagonal appears again, or 0."""
    shape: tuple[int, int]
    count: int  # type: ignore[assignment]


def read_matrix_market(source: Source, options: Options) -> Iterator[Updates]:
    """Read a file whole or not at all: its size line counts the entries, so no line can be skipped."""
    options.require_no_expressions("a Matrix Market file")
    try:
        yield from _entries(source, replace(options, skip_bad_lines=False))
    except InvalidInput as error:
        raise type(error)(error.cause, *(one for one in error.suggestions if "base" in one.options)) from None


def _entries(source: Source, options: Options) -> Iterator[Updates]:
    if options.text:
        raise InvalidInput('a Matrix Market file has indices, but this matrix has keys "text"')
    header, body = _header(chunks(source, options))
    if header.mirror < 0 and options.spec.symmetric:
        raise InvalidInput("the file is skew-symmetric, but the matrix is symmetric: send it to one that is not")
    roles = ["delta"] if header.dense else ["row", "col"] if header.field == "pattern" else ["row", "col", "delta"]
    wanted = {Column(position, role, list): role for position, role in enumerate(roles)}
    table = TextTable(Layout(SPACE, len(roles)), PLAIN, wanted, options)
    base, seen, triangles = 1 if options.base is None else options.base, 0, set[bool]()

    def check(columns: list[Any], place: Place) -> Updates:
        rows, cols, deltas = map(dict(zip(roles, columns, strict=True)).get, ("row", "col", "delta"))
        count = len(columns[0])
        if seen + count > header.count:
            raise InvalidInput(f"{place(header.count - seen)}: the size line promises only {header.count} entries")
        if header.dense:
            rows, cols = (index + base for index in _positions(header, seen, count))
        for column, name, length in zip((rows, cols), ("row", "col"), header.shape, strict=True):
            checks.indices(column, name, length, base, place)
        updates = checks.checked(rows, cols, deltas, replace(options, base=base), place)
        if header.field == "unsigned-integer":
            bad = updates.deltas < 0
            if bad.any():
                raise InvalidInput(f"{place(int(bad.argmax()))}: the banner says unsigned, but the value is negative")
        if header.field.endswith("integer"):
            bad = updates.deltas % 1 != 0
            if bad.any():
                raise InvalidInput(f"{place(int(bad.argmax()))}: the banner says integer, but the value has a fraction")
        if header.mirror:  # the mirror entries must fit as well
            checks.checked(updates.cols, updates.rows, None, replace(options, base=0), place)
        return updates

    for records in (records for chunk in body for records in table.records(chunk)):
        for position, role in enumerate(roles):
            records = with_numbers(records, position, role, options)
        updates = check(records.columns, records.place)
        seen += len(updates)
        if header.mirror:
            triangles.update(np.unique((updates.rows > updates.cols)[updates.rows != updates.cols]).tolist())
            if len(triangles) > 1:
                raise InvalidInput("the banner says that one triangle is stored, but both have entries: say general")
        if options.spec.symmetric:
            yield Stored.of(updates, updates.rows, updates.cols)
        else:
            yield updates.mirrored(header.mirror) if header.mirror else updates
    if seen < header.count:
        raise InvalidInput(f"the size line promises {header.count} entries, but the file ends after {seen}")


def _header(pieces: Iterator[Chunk]) -> tuple[Header, Iterator[Chunk]]:
    banner = None
    for chunk in pieces:
        start = 0
        for position in range(len(chunk.data)):
            end = chunk.data.find(b"\n", start)
            if end < 0:
                break
            line, start = chunk.data[start:end].decode(errors="replace").strip(), end + 1
            where = f"line {chunk.first_line + position}"
            if banner is None and line:
                banner = _banner(line, where)
            elif banner and not is_filler(line, comments=True):
                return _sizes(banner, line, where), chain([chunk.after(position + 1)], pieces)
    raise InvalidInput(f"the Matrix Market file ends before its {'size line' if banner else 'banner'}")


def _banner(line: str, where: str) -> list[str]:
    tag, *words = line.lower().split()
    if tag not in ("%%matrixmarket", "%matrixmarket") or len(words) != 4:
        raise InvalidInput(f"{where}: {shown(line)} is not a banner like %%MatrixMarket matrix coordinate real general")
    for word, choices in zip(words, _WORDS, strict=True):
        if word not in choices:
            raise InvalidInput(f"{where}: the banner says {shown(word)}, but Schatten reads only {', '.join(choices)}")
    if words[1:3] == ["array", "pattern"]:
        raise InvalidInput(f"{where}: an array cannot be a pattern")
    return words[1:]


def _sizes(banner: list[str], line: str, where: str) -> Header:
    dense, mirror, words = banner[0] == "array", _MIRROR[banner[2]], line.split()
    if len(words) != 3 - dense or not all(w.isascii() and w.isdigit() and int(w[:30]) < INDEX_LIMIT for w in words):
        wanted = "rows and columns" if dense else "rows, columns and entries"
        raise InvalidInput(f"{where}: the size line must count {wanted}, each below 2^63, not {shown(line)}")
    rows, cols, *count = map(int, words)
    if mirror and rows != cols and dense:
        raise InvalidInput(f"{where}: a {banner[2]} array must be square")
    stored = count[0] if count else rows * (rows + mirror) // 2 if mirror else rows * cols
    return Header(dense, banner[1], mirror, (rows, cols), stored)


def _positions(header: Header, first: int, count: int) -> tuple[Array, Array]:
    """Return the rows and cols of `count` values of a dense array, from the value numbered `first`.

    An array is stored column by column, and only its lower triangle if it is mirrored.
    """
    at, n = np.arange(first, first + count), header.shape[0]
    if not header.mirror:
        return at % max(n, 1), at // max(n, 1)
    skip = int(header.mirror < 0)
    heights = n - skip - np.arange(min(n, int(np.ceil(2 * (first + count) / max(n - 1, 1))) + 2))
    starts = np.cumsum(heights) - heights
    cols = np.searchsorted(starts, at, side="right") - 1
    return at - starts[cols] + cols + skip, cols
