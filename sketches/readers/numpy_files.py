"""numpy's .npy and scipy's sparse .npz, read piece by piece and never unpickled."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sketches.arrays import Array
from sketches.batch import Updates
from sketches.errors import InvalidInput
from sketches.readers.archives import Archive
from sketches.readers.checks import BATCH, Options, checked, numbered
from sketches.readers.columnar import PIECE
from sketches.readers.roles import roles_of
from sketches.readers.source import Source

NARROW = 8  # columns, up to which a column-major array is read by rows: it may be a table


class ArrayStream:
    """The items of a .npy file, in the order in which they are stored."""

    def __init__(self, source: Source) -> None:
        self._source = source
        try:
            version = np.lib.format.read_magic(source)
            read = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
            self.shape, self.fortran, self.dtype = read(source)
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
        """Reading past the end also makes a decompressor check its sum."""
        if not self.left and self._source.read(1):
            raise InvalidInput("more follows the .npy array: save each array in a file of its own")

    def row_blocks(self, items: int) -> Iterator[tuple[int, Array]]:
        """A matrix in blocks of about so many items, each with the number of its first row."""
        height, width = self.shape
        starts = range(0, height if width else 0, step := max(items // max(width, 1), 1))
        if not self.fortran:
            yield from ((start, self.take(step * width).reshape(-1, width)) for start in starts)
            return
        columns = self.take(self.left).reshape(width, height)  # mapped: a row's values lie all over the file
        for start in starts:
            yield start, np.ascontiguousarray(columns[:, start : start + step].T)
            self._source.release(reached=start * width * self.dtype.itemsize)


def read_npy(source: Source, options: Options) -> Iterator[Updates]:
    array = ArrayStream(source)
    if names := array.dtype.names:
        roles, seen = roles_of(names, len(names), options), 0
        while array.left:
            records = array.take(max(min(BATCH, PIECE // array.dtype.itemsize), 1))
            columns = [records[name] for name in names]
            yield checked(*roles.picked(columns.__getitem__), options, numbered("record", seen))
            seen += len(records)
        return
    if len(array.shape) != 2:
        raise InvalidInput(f"the array has {len(array.shape)} dimensions, but a matrix has 2")
    height, width = array.shape
    if options.columns or width <= (NARROW if array.fortran else BATCH):
        yield from (_dense_block(block, first, array.shape, options) for first, block in array.row_blocks(BATCH))
        return
    line = height if array.fortran else width
    for start in range(0, array.left, step := BATCH // max(line, 1) * line or BATCH):
        values = array.take(step)
        _require_real(values)
        major, minor = np.divmod(start + (filled := np.flatnonzero(values)), line)
        yield entries(*((minor, major) if array.fortran else (major, minor)), values[filled], options)


def read_dense(matrix: Array, options: Options) -> Iterator[Updates]:
    if matrix.ndim != 2:
        raise InvalidInput(f"the array has {matrix.ndim} dimensions: pass a matrix, or rows, cols and deltas apart")
    for start in range(0, len(matrix), step := max(BATCH // max(matrix.shape[1], 1), 1)):
        yield _dense_block(matrix[start : start + step], start, matrix.shape, options)


def _dense_block(block: Array, first: int, shape: tuple[int, ...], options: Options) -> Updates:
    """An array is the matrix itself, unless `columns` says that it lists updates."""
    if options.columns:
        roles = roles_of(None, shape[1], options)
        return checked(*roles.picked(block.T.__getitem__), options, numbered("record", first))
    told = options.spec.shape is not None and options.spec.shape[1] == shape[1] and options.spec.lengths[0] >= shape[0]
    if not first and not told and shape[1] in (2, 3) and shape[0] != shape[1] and block.dtype.kind in "iuf":
        ends = block[:, :2]
        if (ends == np.floor(ends)).all() and (ends >= 0).all():
            raise InvalidInput(
                f"a {shape[0]} × {shape[1]} array that begins with whole numbers may be a matrix or a list of updates: "
                f"give the matrix that shape, or use columns={'row,col,delta' if shape[1] == 3 else 'row,col'}"
            )
    _require_real(block)
    rows, cols = np.nonzero(block)
    return entries(rows + first, cols, block[rows, cols], options)


def _require_real(array: Array) -> None:
    if array.dtype.kind not in "biuf":
        raise InvalidInput(f"the array has type {array.dtype}, but a matrix holds real numbers")


def entries(rows: Array, cols: Array, values: Array, options: Options) -> Updates:
    """Entries of a stored matrix, which count from 0 whatever the base."""
    return checked(rows, cols, values, replace(options, base=None), lambda i: f"entry ({rows[i]}, {cols[i]})")


def read_npz(archive: Archive, options: Options) -> Iterator[Updates]:
    names = [name.removesuffix(".npy") for name in archive.names]

    def stream(name: str) -> ArrayStream:
        if name not in names:
            raise InvalidInput(f"the .npz file lacks the array {name!r}")
        return ArrayStream(archive.open(f"{name}.npy"))

    if "format" not in names:
        roles = roles_of(names, len(names), options)
        streams = [stream(names[position]) for position in roles.positions if position is not None]
        for number, used in enumerate(_side_by_side(streams)):
            yield checked(*roles.among_used().picked(used.__getitem__), options, numbered("position", number * BATCH))
        return
    layout = b"".join(np.char.encode(stream("format").take(1).astype(str))).decode()
    if layout == "coo" and "row" in names:
        yield from (entries(r, c, v, options) for r, c, v in _side_by_side([*map(stream, ("row", "col", "data"))]))
    elif layout in ("csr", "csc"):
        for major, minor, values in _compressed(*map(stream, ("indptr", "indices", "data"))):
            yield entries(major, minor, values, options) if layout == "csr" else entries(minor, major, values, options)
    else:
        raise InvalidInput(f"the .npz file holds a sparse array in {layout} form: save it after .tocsr()")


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
