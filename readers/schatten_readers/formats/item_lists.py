"""Items that are lists: [row, col, delta, time], of which the last two may be left out, or the rows of a matrix."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from schatten_readers.decode.dense import Piece
from schatten_readers.formats.items import DEFAULTS, Unusual, Values
from schatten_readers.options import Options
from schatten_readers.records import Place, Records
from schatten_readers.sample import RECORDS, Column, Sample
from schatten_readers.tables import Wanted, read_table
from schatten_sketches.arrays import EXACT_LIMIT
from schatten_sketches.errors import InvalidInput, shown


def is_list(item: object) -> bool:
    return isinstance(item, list | tuple) or (isinstance(item, np.ndarray) and item.ndim == 1)


class Lists:
    """Reads the runs of one input. If the first is a dense matrix, the others must be more of its rows."""

    def __init__(self, options: Options) -> None:
        self._options, self._dense_width = options, 0

    def read(self, run: Values) -> Iterator[Piece]:
        options = replace(self._options, layout="dense") if self._dense_width else self._options
        items, place = self._as_array(run) or run.plain(options)
        if isinstance(items, np.ndarray):
            lengths = np.full(len(items), items.shape[1])
        else:
            lengths = np.array([len(item) if is_list(item) else 0 for item in items], int)
        counts, is_stated = np.bincount(lengths, lengths > 0, minlength=3), options.by_position
        width = self._dense_width or (int(counts.argmax()) if counts.any() else 2)
        if width <= 3 + options.timed and not (is_stated or options.layout == "dense"):
            width = max([2, *np.flatnonzero(counts[: 4 + options.timed]).tolist()])

        def values_at(position: int) -> list[Any]:
            if isinstance(items, np.ndarray):
                return items[:RECORDS, position].tolist()
            return run.for_sample([one[position] for one in items[:RECORDS] if is_list(one) and position < len(one)])

        def fetch(wanted: Wanted) -> Iterator[Records]:
            self._dense_width = width * ("value" in wanted.values())
            is_bad = (lengths > width) | (lengths < (width if is_stated or self._dense_width else 2))
            kept = Records([items], place).without_bad(is_bad, lambda i: _fault(items[i], width), options)
            yield replace(kept, columns=_columns(kept.columns[0], wanted))

        items = items if isinstance(items, np.ndarray) else list(items)
        columns = [Column(position, "", partial(values_at, position)) for position in range(width)]
        return read_table(
            Sample(columns, width, False, len(items) if run.is_whole else None, ordered=True), fetch, options
        )

    def _as_array(self, run: Values) -> tuple[Any, Place] | None:
        """Return lists of equally many numbers as an array, or None if they are not, or floats might round them."""
        if self._options.text or self._options.has_expressions or not run.is_fast:
            return None
        with suppress(Unusual):
            lists, place = run.typed(pa.list_(pa.float64()))
            numbers, lengths = lists.flatten(), np.diff(lists.offsets.to_numpy())
            if not (numbers.null_count or lists.null_count) and 0 < lengths.min() == lengths.max():
                array = numbers.to_numpy().reshape(len(lists), -1)
                is_alike = self._dense_width in (0, array.shape[1]) and array.shape[1] > 1
                return (array, place) if is_alike and max(array.max(), -array.min()) < EXACT_LIMIT else None
        return None


def _fault(item: Any, width: int) -> InvalidInput:
    if is_list(item) and (len(item) > 1 or width > 3):
        return InvalidInput(f"it has {len(item)} values, where the others have {width}")
    return InvalidInput(f"{shown(item)} is not [row, col, delta]")


def _columns(items: Sequence[Any], wanted: Wanted) -> list[Any]:
    if isinstance(items, np.ndarray):
        return [items[:, column.position] for column in wanted]
    defaults = ((column.position, DEFAULTS.get(role)) for column, role in wanted.items())
    return [[item[j] if j < len(item) else default for item in items] for j, default in defaults]
