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
from schatten_readers.rows import rows_in_body
from schatten_readers.schema import Schema
from schatten_readers.source import Source
from schatten_readers.specs import fields_for_vectors, retry_with_text_keys, width_of_vectors
from schatten_readers.symmetry import Symmetry
from schatten_service.matrices.matrix import Matrix
from schatten_service.write.parsing import Posted
from schatten_sketches.arrays import Bytes
from schatten_sketches.batch import NO_TIME, Batch, Updates
from schatten_sketches.encoding import file
from schatten_sketches.errors import InvalidInput
from schatten_sketches.spec import Spec
from schatten_sketches.state import least_bytes
from schatten_sketches.timeline.times import HOUR, PLAUSIBLE, ROUND, duration_of
from schatten_sketches.timeline.windows import MAX_WINDOWS, Windowing

SHOWN, SHOWN_VALUES = 6, 5  # records, and values of each vector
MANY = 500  # the most windows that a suggested window length may give
UNBROKEN = 0.75  # the share of those windows that must follow another directly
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


def preview_for_existing(body: Bytes, reading: Mapping[str, Any], limit: int, matrix: Matrix, share: float) -> Preview:
    """The matrix's own `reading` is not applied, since the dashboard shows and sends every option that it uses."""
    if _spec_of_sketch(body, limit):
        Posted(body, Options(matrix.spec, limit=limit), matrix.windowing, time.time()).sketch()
        return {"route": "sketch"}
    options = Options(matrix.spec, **reading, limit=limit, stream=Schema(matrix.metadata.decision))
    timeline = matrix.timeline
    options = options.with_windows(time.time()) if timeline else options
    found = _read(body, options, share)
    _require_accepted(body, options, matrix.windowing, found["times"], share)
    return found | {"since": timeline and timeline.since and timeline.since * timeline.windowing.seconds}


def preview_for_new(body: Bytes, reading: Mapping[str, Any], limit: int, choices: NewMatrixChoices) -> Preview:
    """Return the preview of a body for a new matrix. Its `spec` is the body of the PUT that would create it."""
    spec = _spec_of_sketch(body, limit)
    if spec:
        Posted(body, Options(spec, limit=limit), None, time.time()).sketch()
        return {"route": "sketch", "spec": spec.to_dict()}
    seconds = None if choices.window in (None, NO_WINDOWS) else duration_of("window", choices.window)
    options = Options(
        Spec(keys="text" if choices.keys == "text" else "integer", symmetric=choices.symmetric), **reading, limit=limit
    )
    options = options if choices.window == NO_WINDOWS else options.with_windows(time.time())
    if choices.holds != "updates" and not (choices.keys or choices.symmetric):
        options = _for_vectors(body, options, is_given=choices.holds == "vectors")

    def read(spec: Spec) -> tuple[Spec, Preview]:
        return spec, _read(body, replace(options, spec=spec), choices.share)

    spec, found = retry_with_text_keys(read, options.spec, lambda: not choices.keys)
    seconds = seconds or found["window"]
    if options.timed and not seconds:
        return preview_for_new(body, reading, limit, choices._replace(window=NO_WINDOWS))
    windowing = Windowing(seconds, MAX_WINDOWS) if seconds else None
    _require_accepted(body, replace(options, spec=spec), windowing, found["times"], choices.share)
    return found | {"spec": spec.to_dict() | ({"window": seconds, "keep": MAX_WINDOWS} if seconds else {})}


def _afresh(options: Options) -> Options:
    """Return the options for one more reading. The check of symmetry is never ended, since a body may be a sample."""
    return replace(options.with_empty_notes(), stream=Schema(options.schema.stored), stacked=Symmetry())


def _require_accepted(
    body: Bytes, options: Options, windowing: Windowing | None, ends: list[int], share: float
) -> None:
    """Encode the body as its upload would, so that the same limits apply. `ends` are its first and last times."""
    if share < 1 and windowing and ends and (ends[1] - ends[0]) / windowing.seconds >= share * _most_windows(options):
        raise InvalidInput("the whole file may span too many windows")  # the dashboard then sends all of it
    posted = Posted(body, _afresh(options), windowing, time.time())
    posted.rows() if options.spec.traits.takes_rows else posted.updates()


def _most_windows(options: Options) -> int:
    return min((options.limit or 0) // (least_bytes(options.spec) or 1), MAX_WINDOWS)


def _spec_of_sketch(body: Bytes, limit: int) -> Spec | None:
    with parser_errors_reported():
        head = decompressed(Source.of(body), limit).head
    return file.spec_in(head) if file.is_sketch(head) else None


def _for_vectors(body: Bytes, options: Options, is_given: bool) -> Options:
    trial = replace(options, spec=Spec(kind="rows"), layout="dense") if is_given else options
    fields = fields_for_vectors({}, lambda given: width_of_vectors(BytesIO(body), given), trial)
    return replace(options, spec=Spec.of(fields) if fields else trial.spec)


def _read(body: Bytes, options: Options, share: float) -> Preview:
    takes_rows, options = options.spec.traits.takes_rows, _afresh(options)
    batches: Iterable[Batch] = [rows_in_body(body, options)] if takes_rows else read_bytes(body, options)
    count, records, extent = 0, list[list[Any]](), _Extent(max(min(MANY, _most_windows(options)) * share, 2))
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
        "named_roles": notes.named_roles,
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
        """Return the shortest such length that also leaves few gaps between the windows."""
        if len(self._starts) < 2:
            return HOUR
        for seconds in ROUND[ROUND.index(self.seconds) :]:
            steps = np.diff(np.unique(self._starts // seconds))
            if np.count_nonzero(steps == 1) >= UNBROKEN * len(steps):
                break
        return seconds

    def add(self, times: Any) -> None:
        if len(times):
            both = [*self.ends, int(times.min()), int(times.max())]
            self.ends, plausible = [min(both), max(both)], times[times >= PLAUSIBLE]
            self._starts = np.r_[self._starts, plausible if len(plausible) else times]
            for seconds in ROUND[ROUND.index(self.seconds) :]:
                self.seconds, self._starts = seconds, np.unique(self._starts // seconds) * seconds
                if len(self._starts) <= self._most:
                    break
