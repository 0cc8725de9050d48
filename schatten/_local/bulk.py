"""Sketches data on a Dask cluster, with one task for each partition.

Every task is a pure function from a partition to a sketch, and the sketches are added in a tree. So a task that Dask
runs again still counts once.
"""

import hashlib
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import dask
import numpy as np
import pyarrow.parquet
import xxhash

from schatten._client.target import Post
from schatten._client.wire import posts_of, posts_of_parts, sketch_post
from schatten._inputs import options_among, report
from schatten._sketch import Sketch
from schatten_readers.decode.checks import checked
from schatten_readers.decode.dense import as_updates
from schatten_readers.decode.keys import indexed
from schatten_readers.folders import files_named, partition_of
from schatten_readers.formats import parquet_files, parser_errors_reported
from schatten_readers.formats.numpy_files import lists_updates
from schatten_readers.inputs import errors_prefixed, read_object
from schatten_readers.notes import Notes
from schatten_readers.options import Options
from schatten_readers.records import numbered
from schatten_readers.rows import rows_in_object
from schatten_readers.sniff.format import PARQUET
from schatten_readers.symmetry import Stored, Symmetry
from schatten_sketches.batch import Batch, Updates
from schatten_sketches.errors import InvalidInput
from schatten_sketches.spec import Spec, whole_limit
from schatten_sketches.state import State
from schatten_sketches.timeline.windows import Parts, Windowing

TASK_ROWS = 1 << 23  # Parquet rows in one task: enough that making and adding its sketch costs only a few percent
FAN_IN = 4

Result = TypeVar("Result")


def sketch_partitions(source: Any, *, client: Any = None, max_entries: int | None = None, **keywords: Any) -> Sketch:
    """Sketch a Dask DataFrame, a Dask array, or files that every worker can open at the same paths.

    Paths may be files, directories or patterns. Parquet is split by row groups; any other file is one task.
    `client` is a `distributed.Client`; without one, Dask's current scheduler runs the tasks. The keywords are those
    of `Sketch` and of its `update`.

    >>> import dask.array
    >>> print(sketch_partitions(dask.array.eye(9, chunks=3)).schatten(2))
    3 (exact)
    """
    options = options_among(keywords)
    state = Bulk(source, options, client).total(None if max_entries is None else whole_limit(max_entries))
    report(options.notes)
    return Sketch._of(state)


class _Task(NamedTuple):
    read: Callable[..., Iterator[Batch]]
    """Takes the arguments, and then the options."""
    arguments: tuple[Any, ...]
    """The first is the path or the partition."""


class Bulk:
    """A source that is split into Dask tasks. The tasks' notes are collected in `options.notes`."""

    def __init__(self, source: Any, options: Options, client: Any) -> None:
        self._options, self._client = options, client
        self._tasks = list(_row_tasks(source) if options.spec.traits.takes_rows else _tasks(source, options, client))
        if dask.is_dask_collection(source):
            input_count = len(self._tasks)
        else:
            input_count = len({task.arguments[0] for task in self._tasks})  # one Parquet file may have several tasks
        # A lone partition or file starts at row 0. With several, no task knows how many rows come before its own.
        first_row = 0 if input_count < 2 else None
        self._task_options = dask.delayed(replace(options, first_row=first_row), traverse=False)
        """The options for every task, as one node of Dask's graph that they all share."""
        self.digest, self.updates = "", 0
        """The digest and the count of the updates, once `posts` has read them."""

    def only(self, paths: list[Path]) -> "Bulk":
        """Return a `Bulk` for some of the files. The notes of its tasks are discarded."""
        return Bulk(paths, self._options.with_empty_notes(), self._client)

    def map_tasks(self, function: Callable[[Iterator[Batch]], Result]) -> Iterator[tuple[Path, Result]]:
        """Call a function on the batches of each task, where the task runs. Yield its file with the result.

        A file that is named twice is read once.
        """
        tasks = dict.fromkeys(self._tasks)
        made = (dask.delayed(_apply_to_batches, pure=False)(*task, self._task_options, function) for task in tasks)
        for task, (result, notes) in zip(tasks, dask.compute(*made, scheduler=self._client), strict=True):
            self._options.notes.include(notes)
            yield task.arguments[0], result

    def total(self, limit: int | None = None) -> State:
        level = [dask.delayed(_state, pure=False)(*task, self._task_options, limit) for task in self._tasks]
        if not level:
            return State.zero(self._options.spec, limit)
        state, notes = _in_tree(_sum, level, self._client)
        self._options.notes.include(notes)
        return state

    def posts(self, windowing: Windowing | None, limit: int | None = None) -> Iterator[Post]:
        """Read every partition, and then return the requests that send the result.

        With windows, the requests are kept in the cluster's memory. The iterator fetches them one task at a time, so
        the caller need not hold them all.
        """
        if windowing is None:
            total = self.total(limit)
            self.digest = hashlib.sha256(total.values.data).hexdigest()  # repeatable, as the order of the sums is fixed
            self.updates = total.updates
            return iter([sketch_post(total)])
        made = (dask.delayed(_windows, pure=False)(*task, self._task_options, windowing, limit) for task in self._tasks)
        results = dask.persist(*made, scheduler=self._client)
        for packed in dask.compute(*map(dask.delayed(_without_posts), results), scheduler=self._client):
            self._options.notes.include(packed.notes)
            self.updates += packed.updates
            self.digest = xxhash.xxh3_128_hexdigest((self.digest + packed.digest).encode())
        posts = (post for one in results for post in one.compute(scheduler=self._client).posts)
        return (post._replace(column_names=self._options.notes.column_names) for post in posts)


def _tasks(source: Any, options: Options, client: Any) -> Iterator[_Task]:
    if not dask.is_dask_collection(source):
        for path in _paths(source):
            yield from _file_tasks(path)
    elif hasattr(source, "columns"):
        yield from _frame_tasks(source.to_delayed())
    elif source.ndim != 2:
        raise InvalidInput(f"the array has {source.ndim} dimensions, but a matrix has 2")
    elif lists_updates(options):
        yield from _frame_tasks(source.rechunk({1: -1}).to_delayed().flat)
    else:
        options.require_no_expressions("an array")
        rows, cols = (np.cumsum([0, *lengths]) for lengths in source.chunks)
        if np.isnan(rows[-1] + cols[-1]):
            raise InvalidInput("the array's chunk sizes are unknown: call compute_chunk_sizes() first")
        blocks = [(block, int(rows[i]), int(cols[j])) for (i, j), block in np.ndenumerate(source.to_delayed())]
        side = _triangle_to_send(blocks, client) if options.spec.symmetric else 0
        yield from (_Task(_read_block, (*block, side)) for block in blocks)


def _triangle_to_send(blocks: list[tuple[Any, int, int]], client: Any) -> int:
    """Check that the blocks form a symmetric or triangular matrix, and return which triangle to send.

    The result is +1 for the upper triangle, -1 for the lower, or 0 if there is no entry off the diagonal. No single
    block shows which it is, so this takes a separate pass.
    """
    symmetry = _in_tree(_joined, [dask.delayed(_symmetry_of, pure=False)(*block) for block in blocks], client)
    symmetry.require_symmetric_or_triangular()
    return symmetry.side


def _symmetry_of(block: Any, first_row: int, first_col: int) -> Symmetry:
    symmetry = Symmetry()
    with errors_prefixed(f"the block at ({first_row}, {first_col})"):
        for entries in _entries_of(block, first_row, first_col):
            symmetry.one_triangle(entries)
    return symmetry


def _joined(*parts: Symmetry) -> Symmetry:
    whole = Symmetry()
    for part in parts:
        whole.include(part)
    return whole


def _in_tree(join: Callable[..., Any], level: list[Any], client: Any) -> Any:
    """Compute one or more delayed results, and join them in a fixed tree."""
    while len(level) > 1:
        level = [dask.delayed(join, pure=False)(*level[i : i + FAN_IN]) for i in range(0, len(level), FAN_IN)]
    return level[0].compute(scheduler=client)


def _frame_tasks(parts: Any) -> Iterator[_Task]:
    return (_Task(_read_frame, (part, number)) for number, part in enumerate(parts))


def _row_tasks(source: Any) -> Iterator[_Task]:
    """Return a task for each partition or file. Each must hold whole rows."""
    if dask.is_dask_collection(source):
        inputs = source.to_delayed() if hasattr(source, "columns") else source.rechunk({-1: -1}).to_delayed().flat
    else:
        inputs = _paths(source)
    return (_Task(rows_in_object, (one,)) for one in inputs)


def _paths(names: Any) -> Iterator[Path]:
    return (Path(file).absolute() for file in files_named([names] if isinstance(names, str | os.PathLike) else names))


def _file_tasks(path: Path) -> Iterator[_Task]:
    with errors_prefixed(path), path.open("rb") as file, parser_errors_reported():
        parquet = file.read(len(PARQUET)) == PARQUET
        metadata = pyarrow.parquet.read_metadata(file) if parquet else None
    if metadata is None or not metadata.num_row_groups:
        yield _Task(read_object, (path,))
        return
    first, count = 0, 0
    for end in range(1, metadata.num_row_groups + 1):
        count += metadata.row_group(end - 1).num_rows
        if count >= TASK_ROWS or end == metadata.num_row_groups:
            yield _Task(_read_groups, (path, first, end))
            first, count = end, 0


def _read_groups(path: Path, first: int, end: int, options: Options) -> Iterator[Updates]:
    options = replace(options, partition=partition_of(str(path)))
    with errors_prefixed(path), path.open("rb") as file, parser_errors_reported():
        yield from as_updates(parquet_files.read_row_groups(file, options, range(first, end)), options)


def _read_frame(frame: Any, number: int, options: Options) -> Iterator[Updates]:
    with errors_prefixed(f"partition {number}"):
        yield from read_object(frame, options)


def _read_block(block: Any, first_row: int, first_col: int, side: int, options: Options) -> Iterator[Updates]:
    """Yield the block's entries that `side` selects: +1 for the matrix's upper triangle, -1 for its lower, 0 for all.

    Either triangle includes the diagonal.
    """
    with errors_prefixed(f"the block at ({first_row}, {first_col})"):
        for entries in _entries_of(block, first_row, first_col):
            part = entries.within(side) if side else entries
            yield checked(part.rows, part.cols, part.deltas, replace(options, base=None), numbered("entry"))


def _entries_of(block: Any, first_row: int, first_col: int) -> Iterator[Stored]:
    for part in read_object(block, Options(Spec(), layout="dense")):
        rows, cols = part.rows + first_row, part.cols + first_col
        yield Stored(rows, cols, part.deltas, places=(rows, cols))


def _state(read: Any, arguments: tuple[Any, ...], options: Options, limit: int | None) -> tuple[State, Notes]:
    state, options = State.zero(options.spec, limit), options.with_empty_notes()
    for batch in read(*arguments, options):
        state.absorb(indexed(batch))
    return state, options.notes


def _apply_to_batches(
    read: Any, arguments: tuple[Any, ...], options: Options, function: Callable[[Iterator[Batch]], Result]
) -> tuple[Result, Notes]:
    options = options.with_empty_notes()
    return function(read(*arguments, options)), options.notes


def _sum(*parts: tuple[State, Notes]) -> tuple[State, Notes]:
    notes = Notes()
    for _, one in parts:
        notes.include(one)
    return State.sum(state for state, _ in parts), notes


@dataclass(frozen=True)
class _Packed:
    """One partition, ready to be sent."""

    posts: list[Post]
    notes: Notes
    digest: str
    updates: int


def _windows(
    read: Any, arguments: tuple[Any, ...], options: Options, windowing: Windowing, limit: int | None
) -> _Packed:
    """Read one partition, and return the requests for its windows.

    A batch is sent unsketched if it takes less memory than the new sketch that its window would need, as a few rows of
    kind "rows" do. So a task holds no more than it has read.
    """
    parts, options, posts = Parts(options.spec, limit), options.with_empty_notes(), list[Post]()
    updates = 0
    for batch in read(*arguments, options):
        updates += len(batch)
        for slot, part in windowing.cut(indexed(batch), options.time):
            start = None if slot.window is None else slot.window * windowing.seconds
            if parts.is_smaller_as_batch(slot, part):
                posts += posts_of([part], windowing, start)
            else:
                parts.absorb([(slot, part)])
    posts += posts_of_parts(parts, windowing)
    digest = xxhash.xxh3_128()
    for post in posts:
        digest.update(repr(post.params).encode() + post.body)
    return _Packed(posts, options.notes, digest.hexdigest(), updates)


def _without_posts(packed: _Packed) -> _Packed:
    return replace(packed, posts=[])
