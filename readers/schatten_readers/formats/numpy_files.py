"""numpy's .npy and scipy's sparse .npz, read piece by piece and never unpickled."""

import io
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from schatten_readers.decode.checks import BATCH
from schatten_readers.decode.dense import BATCH_VALUES, Dense, Piece, entries, require_real
from schatten_readers.formats.archives import Archive
from schatten_readers.formats.columnar import PIECE
from schatten_readers.options import ROLES, Options
from schatten_readers.records import Records, in_sequence
from schatten_readers.sample import RECORDS, Column, Holds, Sample
from schatten_readers.sniff.suggestions import DENSE
from schatten_readers.source import Source
from schatten_readers.tables import Wanted, read_table
from schatten_sketches.arrays import Array
from schatten_sketches.errors import InvalidInput, Suggestion

NARROW = 4096  # columns, up to which a column-major array is read by rows
LONGEST_HEADER = 1 << 18  # bytes, which is room for some ten thousand fields
_HOLDS: dict[str, Holds] = {"U": "names", "M": "times", "m": "spans"} | dict.fromkeys("biuf", "numbers")  # type: ignore[assignment]


class ArrayStream:
    """The items of a .npy file, in the order in which they are stored."""

    def __init__(self, source: Source) -> None:
        self._source = source
        try:
            self.shape, self.fortran, self.dtype = _header_of(source)
        except Exception as error:  # numpy evaluates the header as a Python literal, which can fail in many ways
            raise InvalidInput(f"the .npy header is damaged: {error}") from None
        if self.dtype.hasobject or not self.dtype.itemsize or any(n < 0 for n in self.shape):
            raise InvalidInput("the .npy array holds Python objects, which are never unpickled: save numbers")
        self.left = math.prod(self.shape)
        self._check_end()

    def take(self, count: int) -> Array:
        count = min(count, self.left)
        data = self._source.view(count * self.dtype.itemsize)
        if len(data) < count * self.dtype.itemsize:
            raise InvalidInput("the .npy array is cut short")
        self.left -= count
        self._check_end()
        return np.frombuffer(data, self.dtype)

    def _check_end(self) -> None:
        """Refuse any bytes after the last item. Reading past the end also makes a decompressor verify its checksum."""
        if not self.left and self._source.read(1):
            raise InvalidInput("more follows the .npy array: save each array in a file of its own")

    def row_blocks(self, items: int) -> Iterator[tuple[int, Array]]:
        """Yield a matrix in blocks of about `items` values, each with the number of its first row."""
        height, width = self.shape
        step = max(items // max(width, 1), 1)
        starts = range(0, height if width else 0, step)
        if not self.fortran:
            yield from ((start, self.take(step * width).reshape(-1, width)) for start in starts)
            return
        columns = self.take(self.left).reshape(width, height)  # mapped: a row's values lie all over the file
        for start in starts:
            yield start, np.ascontiguousarray(columns[:, start : start + step].T)
            self._source.release(reached=start * width * self.dtype.itemsize)

    def whole(self) -> Array:
        """Return the whole array. A large one is memory-mapped."""
        return self.take(self.left).reshape(self.shape, order="F" if self.fortran else "C")


def _header_of(source: Source) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Read the header, and return the shape, whether the order is Fortran's, and the type.

    Version 3 differs from 2 only in that its header is UTF-8, which numpy has no public reader for.
    """
    version = np.lib.format.read_magic(source)
    length = int.from_bytes(source.read(2 if version == (1, 0) else 4), "little")
    if length > LONGEST_HEADER:
        raise ValueError(f"it is past the limit of {LONGEST_HEADER:,} bytes")
    header = source.read(length).decode("utf-8" if version >= (3, 0) else "latin-1").encode("ascii", "backslashreplace")
    as_version_2 = io.BytesIO(len(header).to_bytes(4, "little") + header)
    return np.lib.format.read_array_header_2_0(as_version_2, max_header_size=len(header))


def read_npy(source: Source, options: Options) -> Iterator[Piece]:
    array = ArrayStream(source)
    if array.dtype.names:
        step = max(min(BATCH, PIECE // array.dtype.itemsize), 1)
        blocks = (array.take(step) for _ in range(0, array.left, step))
        return _read_columns(
            ([block[name] for name in array.dtype.names] for block in blocks), array.dtype.names, options
        )
    if len(array.shape) != 2 or (array.shape[0] <= 3 and not options.spec.traits.takes_rows):
        return read_array(array.whole(), options)
    if (
        lists_updates(options)
        or options.spec.traits.takes_rows
        or array.shape[1] <= (NARROW if array.fortran else BATCH)
    ):
        return _read_blocks(array.row_blocks(_block_items(array.shape)), array.shape, options)
    return _read_as_stored(array, options)


def read_array(array: Array, options: Options) -> Iterator[Piece]:
    if array.ndim == 1 and array.dtype.names:
        return _read_columns(iter([[array[name] for name in array.dtype.names]]), array.dtype.names, options)
    if array.ndim == 1 and options.spec.traits.takes_rows:
        array = array[None]
    if array.ndim != 2:
        hint = "" if options.spec.traits.takes_rows else ": pass a matrix, or rows, cols and deltas apart"
        raise InvalidInput(f"the array has {array.ndim} dimensions, but a matrix has 2{hint}")
    height, width = array.shape
    if options.layout == "updates" and options.columns is None and (height == 2 or (height == 3 and width > 3)):
        if 2 <= width <= 3 + options.timed and options.select is None:
            raise InvalidInput(
                f"each row of the {height} × {width} array may be an update, or each column: for that, transpose it",
                Suggestion({"columns": ",".join(ROLES[:width])}, "each of its rows is an update"),
            )
        array = array.T
    step = max(_block_items(array.shape) // max(array.shape[1], 1), 1)
    return _read_blocks(
        ((start, array[start : start + step]) for start in range(0, len(array), step)), array.shape, options
    )


def _block_items(shape: tuple[int, ...]) -> int:
    return min(BATCH * shape[1], BATCH_VALUES)


def lists_updates(options: Options) -> bool:
    return bool(options.columns or options.select) or options.layout == "updates"


def _read_blocks(blocks: Iterator[tuple[int, Array]], shape: tuple[int, ...], options: Options) -> Iterator[Piece]:
    """Read an array's blocks as a dense matrix, unless the options say that it lists updates."""
    if lists_updates(options):
        yield from _read_columns((list(block.T) for _, block in blocks), None, options)
        return
    above = _rows_above(shape, options)
    for first, block in blocks:
        if not first and options.layout is None and not options.spec.traits.takes_rows:
            _look_for_updates(block, shape, options)
        yield from Dense(block, above + first).without_bad_rows(options)


def _rows_above(shape: tuple[int, ...], options: Options) -> int:
    """Count the rows of the arrays that come before this one in its folder."""
    options.require_no_expressions("an array")
    if options.first_row is None and not options.spec.traits.takes_rows:
        options.notes.warn('the arrays were added up: for one below another, use kind "rows"')
    above = 0 if options.first_row is None else options.next_row()
    options.notes.height += shape[0]
    return above


def _look_for_updates(block: Array, shape: tuple[int, ...], options: Options) -> None:
    def are_indices(ends: Array) -> bool:
        return block.dtype.kind in "iuf" and bool((ends == np.floor(ends)).all() and (ends >= 0).all())

    (height, width), spec = shape, options.spec
    if height == width or (spec.shape is not None and spec.shape[1] == width and spec.lengths[0] >= height):
        return
    if width in (2, 3) and are_indices(block[:, :2]):
        raise InvalidInput(
            f"a {height} × {width} array that begins with whole numbers may be a matrix or a list of updates",
            Suggestion({"columns": "row,col,delta" if width == 3 else "row,col"}, "each of its rows is an update"),
            DENSE,
        )
    if height in (2, 3) and are_indices(block[:2, :RECORDS]):
        raise InvalidInput(
            f"a {height} × {width:,} array that begins with whole numbers may be a matrix or a list of edges",
            Suggestion({"layout": "updates"}, "each of its columns is an edge"),
            DENSE,
        )


def _read_as_stored(array: ArrayStream, options: Options) -> Iterator[Piece]:
    line, above = array.shape[0 if array.fortran else 1], _rows_above(array.shape, options)
    step = BATCH // max(line, 1) * line or BATCH
    for start in range(0, array.left, step):
        values = array.take(step)
        require_real(values)
        filled = np.flatnonzero(values)
        major, minor = np.divmod(start + filled, line)
        rows, cols = (minor, major) if array.fortran else (major, minor)
        yield entries(rows + above, cols, values[filled], options)


def _column(position: int, name: str, start: Array) -> Column:
    holds = _HOLDS.get(start.dtype.kind, "other") if start.ndim == 1 else "other"
    return Column(position, name, start[:RECORDS].tolist, None if start.dtype == object else holds)


def _read_columns(parts: Iterator[list[Array]], names: tuple[str, ...] | None, options: Options) -> Iterator[Piece]:
    first = next(parts, None)
    if first is None:
        return iter(())

    def fetch(wanted: Wanted) -> Iterator[Records]:
        return in_sequence(
            ([columns[column.position] for column in wanted] for columns in chain([first], parts)), "record"
        )

    sample = [_column(j, names[j] if names else "", column) for j, column in enumerate(first)]
    return read_table(Sample(sample, len(sample), bool(names), ordered=not names), fetch, options)


def read_npz(archive: Archive, options: Options) -> Iterator[Piece]:
    names = [name.removesuffix(".npy") for name in archive.names]

    def stream(name: str) -> ArrayStream:
        if name not in names:
            raise InvalidInput(f"the .npz file lacks the array {name!r}")
        return ArrayStream(archive.open(f"{name}.npy"))

    if "format" not in names:
        sample = [_lazy_column(position, name, partial(stream, name)) for position, name in enumerate(names)]
        yield from read_table(
            Sample(sample, len(names), has_header=True),
            lambda wanted: in_sequence(_side_by_side([stream(column.name) for column in wanted]), "position"),
            replace(options, layout="updates"),
        )
        return
    options.require_no_expressions("a sparse matrix")
    layout = b"".join(np.char.encode(stream("format").take(1).astype(str))).decode()
    if layout == "coo" and "row" in names:
        yield from (entries(r, c, v, options) for r, c, v in _side_by_side([*map(stream, ("row", "col", "data"))]))
    elif layout in ("csr", "csc"):
        for major, minor, values in _compressed(*map(stream, ("indptr", "indices", "data"))):
            yield entries(major, minor, values, options) if layout == "csr" else entries(minor, major, values, options)
    else:
        raise InvalidInput(f"the .npz file holds a sparse array in {layout} form: save it after .tocsr()")


def _lazy_column(position: int, name: str, stream: Callable[[], ArrayStream]) -> Column:
    """Return a sample column that opens its array only when its values are needed."""

    def first_values() -> list[Any]:
        array = stream()
        return array.take(min(RECORDS, PIECE // array.dtype.itemsize)).tolist()

    return Column(position, name, first_values)


def _side_by_side(columns: list[ArrayStream]) -> Iterator[list[Array]]:
    if len({column.shape for column in columns}) > 1 or len(columns[0].shape) != 1:
        raise InvalidInput("the arrays of the .npz file are not vectors of one length")
    while columns[0].left:
        yield [column.take(BATCH) for column in columns]


def _compressed(pointers: ArrayStream, indices: ArrayStream, data: ArrayStream) -> Iterator[tuple[Array, Array, Array]]:
    damaged = InvalidInput("the .npz file is damaged: its indptr does not fit its indices")
    if pointers.dtype.kind not in "iu" or pointers.take(1).tolist() != [0] or indices.left != data.left:
        raise damaged
    major, done, total = 0, 0, data.left
    while pointers.left:
        ends = pointers.take(BATCH).astype(np.int64)
        if (np.diff(ends, prepend=done) < 0).any() or ends[-1] > total:
            raise damaged
        while done < ends[-1]:
            count = int(min(BATCH, ends[-1] - done))
            owners = major + np.searchsorted(ends, np.arange(done, done + count), side="right")
            yield owners, indices.take(count), data.take(count)
            done += count
        major += len(ends)
    if done < total:
        raise damaged
