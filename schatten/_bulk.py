"""Sketching on a Dask cluster, where the data lies.

Every task is a pure function from a partition to a sketch, and the sketches are added in a tree. So a task that Dask
runs again still counts once.
"""

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask
import numpy as np
import pyarrow.parquet

from schatten._sketch import Sketch
from sketches.batch import Updates
from sketches.errors import InvalidInput
from sketches.readers import blamed, parquet_files, read_object
from sketches.readers.checks import Options, checked, numbered
from sketches.readers.folders import files_named, partition_of
from sketches.readers.formats import damage_reported
from sketches.readers.keys import indexed
from sketches.readers.rows import rows_in_object
from sketches.spec import Spec
from sketches.state import State

TASK_ROWS = 1 << 23  # of a Parquet file: enough that making and adding the task's sketch costs a few percent
FAN_IN = 4


def sketch_partitions(
    source: Any, *, client: Any = None, base: int | None = None, columns: str | None = None, **spec: Any
) -> Sketch:
    """Sketches a Dask DataFrame, a Dask array, or files that every worker can open at the same paths.

    Paths may be files, directories or patterns. Parquet is split by row groups; any other file is one task.
    `client` is a `distributed.Client`; without one, Dask's current scheduler runs the tasks. `spec` holds the
    arguments of `Sketch`.
    """
    return Sketch._of(sum_of_partitions(source, Options(Spec(**spec), base, columns), client))


def sum_of_partitions(source: Any, options: Options, client: Any, limit: int | None = None) -> State:
    tasks = _row_tasks(source) if options.spec.kind == "rows" else _tasks(source, options)
    level = [dask.delayed(_state, pure=False)(*task, options, limit) for task in tasks]
    if not level:
        return State.zero(options.spec, limit)
    while len(level) > 1:
        level = [dask.delayed(_sum, pure=False)(*level[i : i + FAN_IN]) for i in range(0, len(level), FAN_IN)]
    return level[0].compute(scheduler=client)


def _tasks(source: Any, options: Options) -> Iterator[tuple[Any, ...]]:
    if not dask.is_dask_collection(source):
        for path in _paths(source):
            yield from _file_tasks(path)
    elif hasattr(source, "columns"):
        yield from ((_read_frame, (part, number)) for number, part in enumerate(source.to_delayed()))
    elif source.ndim != 2:
        raise InvalidInput(f"the array has {source.ndim} dimensions, but a matrix has 2")
    elif options.columns:
        yield from (
            (_read_frame, (part, number)) for number, part in enumerate(source.rechunk({1: -1}).to_delayed().flat)
        )
    else:
        rows, cols = (np.cumsum([0, *lengths]) for lengths in source.chunks)
        if np.isnan(rows[-1] + cols[-1]):
            raise InvalidInput("the array's chunk sizes are unknown: call compute_chunk_sizes() first")
        yield from ((_read_block, (block, rows[i], cols[j])) for (i, j), block in np.ndenumerate(source.to_delayed()))


def _row_tasks(source: Any) -> Iterator[tuple[Any, ...]]:
    """Each partition, or file, holds whole rows."""
    if dask.is_dask_collection(source):
        pieces = source.to_delayed() if hasattr(source, "columns") else source.rechunk({-1: -1}).to_delayed().flat
    else:
        pieces = _paths(source)
    return ((rows_in_object, (piece,)) for piece in pieces)


def _paths(names: Any) -> Iterator[Path]:
    return (Path(file).absolute() for file in files_named([names] if isinstance(names, str | os.PathLike) else names))


def _file_tasks(path: Path) -> Iterator[tuple[Any, ...]]:
    with blamed(path), path.open("rb") as file, damage_reported():
        parquet = file.read(len(parquet_files.MAGIC)) == parquet_files.MAGIC
        metadata = pyarrow.parquet.read_metadata(file) if parquet else None
    if metadata is None or not metadata.num_row_groups:
        yield read_object, (path,)
        return
    first, count = 0, 0
    for end in range(1, metadata.num_row_groups + 1):
        count += metadata.row_group(end - 1).num_rows
        if count >= TASK_ROWS or end == metadata.num_row_groups:
            yield _read_groups, (path, first, end)
            first, count = end, 0


def _read_groups(path: Path, first: int, end: int, options: Options) -> Iterator[Updates]:
    options = replace(options, partition=partition_of(str(path)))
    with blamed(path), path.open("rb") as file, damage_reported():
        yield from parquet_files.read_row_groups(file, options, range(first, end))


def _read_frame(frame: Any, number: int, options: Options) -> Iterator[Updates]:
    with blamed(f"partition {number}"):
        yield from read_object(frame, options)


def _read_block(block: Any, first_row: int, first_col: int, options: Options) -> Iterator[Updates]:
    unbounded = Options(Spec(shape=block.shape if all(block.shape) else None))
    with blamed(f"the block at ({first_row}, {first_col})"):
        for part in read_object(block, unbounded):
            rows, cols = part.rows + int(first_row), part.cols + int(first_col)
            yield checked(rows, cols, part.deltas, replace(options, base=None), numbered("entry"))


def _state(read: Any, arguments: tuple[Any, ...], options: Options, limit: int | None) -> State:
    state = State.zero(options.spec, limit)
    for batch in read(*arguments, options):
        state.absorb(indexed(batch))
    return state


def _sum(*states: State) -> State:
    return State.sum(states)
