"""How a file would be read, and what matrix it calls for. Nothing is stored."""

import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from io import BytesIO
from typing import Any, NamedTuple

import numpy as np

from schatten_readers.compression import decompressed
from schatten_readers.formats import parser_errors_reported
from schatten_readers.inputs import read_bytes
from schatten_readers.options import Options
from schatten_readers.read_as import merged
from schatten_readers.rows import rows_in_body
from schatten_readers.schema import Schema
from schatten_readers.source import Source
from schatten_readers.specs import fields_for_vectors, retry_with_text_keys, width_of_vectors
from schatten_readers.symmetry import Symmetry
from schatten_service.matrices.matrix import Matrix
from schatten_sketches.arrays import Bytes
from schatten_sketches.batch import NO_TIME, Batch, Updates
from schatten_sketches.encoding import file
from schatten_sketches.spec import Spec
from schatten_sketches.timeline.times import DAY, HOUR, PLAUSIBLE, ROUND, duration_of
from schatten_sketches.timeline.windows import MAX_WINDOWS

SHOWN, SHOWN_VALUES = 6, 5  # records, and values of each vector
MANY = 500  # the most windows that a suggested window length may give
NO_WINDOWS = "none"

Preview = dict[str, Any]


class NewMatrixChoices(NamedTuple):
    """The user's choices for a new matrix. None means that it is inferred from the file."""

    window: str | None
    holds: str | None
    keys: str | None
    symmetric: bool
    share: float
    """The fraction of the file that the body holds."""


def preview_for_existing(body: Bytes, reading: Mapping[str, Any], limit: int, matrix: Matrix) -> Preview:
    spec = _spec_of_sketch(body, limit)
    if spec:
        matrix.spec.require_equal(spec)
        return {"route": "sketch"}
    schema = Schema(matrix.metadata.decision)
    options = Options(matrix.spec, **merged(matrix.settings.reading, reading), limit=limit, stream=schema)
    options = replace(options, stacked=Symmetry())  # never ended, since the start of a table need not be symmetric
    timeline = matrix.timeline
    if not timeline:
        return _read(body, options, 1)
    since = timeline.since and timeline.since * timeline.windowing.seconds
    return _read(body, options.with_windows(time.time()), 1) | {"since": since}


def preview_for_new(body: Bytes, reading: Mapping[str, Any], limit: int, choices: NewMatrixChoices) -> Preview:
    """Return the preview of a body for a new matrix. Its `spec` is the body of the PUT that would create it."""
    spec = _spec_of_sketch(body, limit)
    if spec:
        return {"route": "sketch", "spec": spec.to_dict()}
    seconds = None if choices.window in (None, NO_WINDOWS) else duration_of("window", choices.window)
    options = Options(
        Spec(keys="text" if choices.keys == "text" else "integer", symmetric=choices.symmetric), **reading, limit=limit
    )
    options = options if choices.window == NO_WINDOWS else options.with_windows(time.time())
    options = replace(options, stacked=Symmetry())  # never ended, since the start of a table need not be symmetric
    if choices.holds != "updates" and not (choices.keys or choices.symmetric):
        options = _for_vectors(body, options, is_given=choices.holds == "vectors")

    def read(spec: Spec) -> tuple[Spec, Preview]:
        return spec, _read(body, replace(options, spec=spec), choices.share)

    spec, found = retry_with_text_keys(read, options.spec, lambda: not choices.keys)
    seconds = seconds or found["window"]
    if options.timed and not seconds:
        return preview_for_new(body, reading, limit, choices._replace(window=NO_WINDOWS))
    return found | {"spec": spec.to_dict() | ({"window": seconds, "keep": MAX_WINDOWS} if seconds else {})}


def _spec_of_sketch(body: Bytes, limit: int) -> Spec | None:
    with parser_errors_reported():
        head = decompressed(Source.of(body), limit).head
    return file.spec_in(head) if file.is_sketch(head) else None


def _for_vectors(body: Bytes, options: Options, is_given: bool) -> Options:
    trial = replace(options, spec=Spec(kind="rows"), layout="dense") if is_given else options
    fields = fields_for_vectors({}, lambda given: width_of_vectors(BytesIO(body), given), trial)
    return replace(options, spec=Spec.of(fields) if fields else trial.spec)


def _read(body: Bytes, options: Options, share: float) -> Preview:
    takes_rows, options = options.spec.traits.takes_rows, options.with_empty_notes()
    batches: Iterable[Batch] = [rows_in_body(body, options)] if takes_rows else read_bytes(body, options)
    count, records, extent = 0, list[list[Any]](), _Extent(max(MANY * share, 2))
    for batch in batches:
        count += len(batch)
        records += _records(batch[: SHOWN - len(records)])
        if batch.times is not None:
            extent.add(batch.times[batch.times != NO_TIME])
    notes = options.notes
    return {
        "route": "rows" if takes_rows else "updates",
        "records": records,
        "count": count,
        "skipped": notes.skipped,
        "description": notes.description,
        "left_out": notes.left_out,
        "filtered": notes.filtered,
        "warnings": notes.warnings,
        "times": extent.ends,
        "window": extent.suggestion if extent.ends else None,
    }


def _records(batch: Batch) -> Iterator[list[Any]]:
    """Yield each record's time, and then its row, col and delta, or its first values."""
    if isinstance(batch, Updates):
        keys = (
            side.tolist() if isinstance(side, np.ndarray) else side.to_pylist() for side in (batch.rows, batch.cols)
        )
        cells: list[Any] = list(zip(*keys, batch.deltas.tolist(), strict=True))
    else:
        cells = [batch[i : i + 1].values.ravel()[:SHOWN_VALUES].tolist() for i in range(len(batch))]
    times = [NO_TIME] * len(batch) if batch.times is None else batch.times.tolist()
    return ([None if when == NO_TIME else when, *own] for when, own in zip(times, cells, strict=True))


class _Extent:
    """Tracks the first and last of some times, and the shortest round window length that gives at most `most`."""

    def __init__(self, most: float) -> None:
        self._most, self._starts = most, np.empty(0, np.int64)
        self.ends: list[int] = []
        self.seconds = ROUND[0]

    @property
    def suggestion(self) -> int:
        """Return the longest window, up to a day, that separates the times into as many windows."""
        if len(self._starts) < 2:
            return HOUR
        lengths = (seconds for seconds in ROUND if seconds <= max(self.seconds, DAY))
        return max(seconds for seconds in lengths if len(np.unique(self._starts // seconds)) == len(self._starts))

    def add(self, times: Any) -> None:
        if len(times):
            both = [*self.ends, int(times.min()), int(times.max())]
            self.ends, plausible = [min(both), max(both)], times[times >= PLAUSIBLE]
            self._starts = np.r_[self._starts, plausible if len(plausible) else times]
            for seconds in ROUND[ROUND.index(self.seconds) :]:
                self.seconds, self._starts = seconds, np.unique(self._starts // seconds) * seconds
                if len(self._starts) <= self._most:
                    break
