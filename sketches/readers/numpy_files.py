"""numpy's .npy and scipy's sparse .npz, read piece by piece and never unpickled."""

import math
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sketches.arrays import Array
from sketches.batch import Updates
from sketches.errors import InvalidInput
from sketches.readers.checks import BATCH, Options, checked, numbered
from sketches.readers.roles import roles_of


class ArrayStream:
    """The items of a .npy file, in the order in which they are stored."""

    def __init__(self, file: Any) -> None:
        self._file = file
        try:
            version = np.lib.format.read_magic(file)
            read = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
            self.shape, self.fortran, self.dtype = read(file)
        except Exception as error:  # numpy evaluates the header as a Python literal, which can fail in many ways
            raise InvalidInput(f"the .npy header is damaged: {error}") from None
        if self.dtype.hasobject or not self.dtype.itemsize or any(n < 0 for n in self.shape):
            raise InvalidInput("the .npy array holds Python objects, which are never unpickled: save numbers")
        self.left = math.prod(self.shape)

    def take(self, count: int) -> Array:
        count = min(count, self.left)
        data = self._file.read(count * self.dtype.itemsize)
        if len(data) < count * self.dtype.itemsize:
            raise InvalidInput("the .npy array is cut short")
        self.left -= count
        return np.frombuffer(data, self.dtype)


def read_npy(file: Any, options: Options) -> Iterator[Updates]:
    array = ArrayStream(file)
    if array.dtype.names:
        roles, seen = roles_of(array.dtype.names, len(array.dtype.names), options.columns), 0
        while array.left:
            records = array.take(BATCH)
            rows, cols, deltas = (None if j is None else records[array.dtype.names[j]] for j in roles[:3])
            yield checked(rows, cols, deltas, options, numbered("record", seen))
            seen += len(records)
        return
    if len(array.shape) != 2:
        raise InvalidInput(f"the array has {len(array.shape)} dimensions, but a matrix has 2")
    height, width = array.shape
    if array.fortran and width <= 8:  # perhaps a table, whose columns are needed side by side
        yield from read_dense(array.take(array.left).reshape(width, height).T, options)
        return
    line = height if array.fortran else width
    for start in range(0, array.left // max(line, 1), step := max(BATCH // max(line, 1), 1)):
        block = array.take(step * line).reshape(-1, line)
        if array.fortran:
            yield _entries(block.T, 0, start, options)
        else:
            yield _dense_block(block, start, (height, width), options)


def read_dense(matrix: Array, options: Options) -> Iterator[Updates]:
    if matrix.ndim != 2:
        raise InvalidInput(f"the array has {matrix.ndim} dimensions: pass a matrix, or rows, cols and deltas apart")
    for start in range(0, len(matrix), step := max(BATCH // max(matrix.shape[1], 1), 1)):
        yield _dense_block(matrix[start : start + step], start, matrix.shape, options)


def _dense_block(block: Array, first: int, shape: tuple[int, ...], options: Options) -> Updates:
    """An array is the matrix itself, unless `columns` says that it lists updates."""
    if options.columns:
        roles = roles_of(None, shape[1], options.columns)
        rows, cols, deltas = (None if j is None else block[:, j] for j in roles[:3])
        return checked(rows, cols, deltas, options, numbered("record", first))
    told = options.spec.shape is not None and options.spec.shape[1] == shape[1] and options.spec.lengths[0] >= shape[0]
    if not first and not told and shape[1] in (2, 3) and shape[0] != shape[1] and block.dtype.kind in "iuf":
        ends = block[:, :2]
        if (ends == np.floor(ends)).all() and (ends >= 0).all():
            raise InvalidInput(
                f"a {shape[0]} × {shape[1]} array that begins with whole numbers may be a matrix or a list of updates: "
                f"give the matrix that shape, or use columns={'row,col,delta' if shape[1] == 3 else 'row,col'}"
            )
    return _entries(block, first, 0, options)


def _entries(block: Array, first_row: int, first_col: int, options: Options) -> Updates:
    if block.dtype.kind not in "biuf":
        raise InvalidInput(f"the array has type {block.dtype}, but a matrix holds real numbers")
    rows, cols = np.nonzero(block)
    return entries(rows + first_row, cols + first_col, block[rows, cols], options)


def entries(rows: Array, cols: Array, values: Array, options: Options) -> Updates:
    """Entries of a stored matrix, which count from 0 whatever the base."""
    return checked(rows, cols, values, replace(options, base=None), lambda i: f"entry ({rows[i]}, {cols[i]})")


def read_npz(archive: zipfile.ZipFile, options: Options) -> Iterator[Updates]:
    names = [name.removesuffix(".npy") for name in archive.namelist()]

    def stream(name: str) -> ArrayStream:
        if name not in names:
            raise InvalidInput(f"the .npz file lacks the array {name!r}")
        return ArrayStream(archive.open(f"{name}.npy"))

    if "format" not in names:
        roles = roles_of(names, len(names), options.columns)
        columns = [stream(names[j]) for j in roles[:3] if j is not None]
        for number, (rows, cols, *deltas) in enumerate(_side_by_side(columns)):
            yield checked(rows, cols, deltas[0] if deltas else None, options, numbered("position", number * BATCH))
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
