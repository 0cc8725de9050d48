"""From a file to its windows, their verdicts and the keys behind each, with no service."""

import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from schatten._inputs import batches_in, options_among, report, rereadable
from schatten._local import tiny_windows
from schatten._local.spool import Spool
from schatten._sketch import Sketch, state_of
from schatten._windows import WindowList
from schatten_readers.ahead import ahead
from schatten_readers.decode.keys import indexed
from schatten_readers.reading import NAMES
from schatten_readers.specs import fields_for_vectors, retry_with_text_keys, width_of_vectors
from schatten_sketches.batch import NO_TIME, Batch
from schatten_sketches.errors import InvalidInput, Suggestion, Unanswerable
from schatten_sketches.estimators import Answers
from schatten_sketches.estimators.gram import require_comparable
from schatten_sketches.findings.activity import Activity, activity_of
from schatten_sketches.findings.drift import Normal
from schatten_sketches.findings.finding import ColumnNames
from schatten_sketches.findings.judge import Judge, Rules, batched
from schatten_sketches.findings.listing import listed
from schatten_sketches.questions import Query, SingularVectors
from schatten_sketches.settings import MatrixSettings
from schatten_sketches.spec import Spec
from schatten_sketches.state import LOCAL_LIMIT, State
from schatten_sketches.timeline.figures import Figures, figures_of
from schatten_sketches.timeline.times import duration_of

KEYS = 5  # on each side of a window

Windows = Iterable[tuple[int, State]]
Measured = tuple[Figures, dict[str, Any]]


class Scanned(NamedTuple):
    seconds: int
    windows: WindowList


def scan(
    source: Any,
    window: Any = None,
    *,
    ignore: list[dict[str, Any]] | None = None,
    least: float | None = None,
    most: float | None = None,
    alarms_per_week: float | None = None,
    watch: list[str] | None = None,
    zone: str | None = None,
    max_entries: int | None = None,
    reference: Sketch | None = None,
    **keywords: Any,
) -> WindowList:
    """Return the windows of a source that has a column of times, as `RemoteMatrix.windows` lists them.

    Each also has the `rows` and `cols` of its first singular vector. With no `window`, a round length is chosen.
    `ignore` to `max_entries` are a matrix's settings, and `reference` is a sketch of the normal rows. The other
    keywords are those of `Sketch` and of its `update`. A column of vectors is read as kind "rows".

    >>> windows = scan([(0, 1, 3, "2024-03-04T10:05:00Z"), (0, 2, 4, "2024-03-04T10:20:00Z")], window="1h")
    >>> print(windows[0]["start"], windows[0]["frobenius"])
    2024-03-04T10:00:00Z 5 (exact)
    """
    options = replace(options_among(keywords), timed=True)
    normal = None if reference is None else state_of(reference)
    seconds = None if window is None else duration_of("window", window)
    given: dict[str, Any] = {"ignore": ignore, "least": least, "most": most, "alarms_per_week": alarms_per_week}
    given |= {"watch": watch, "zone": zone, "max_entries": max_entries}

    def read(spec: Spec) -> WindowList:
        settings = settings_for(spec, "size" in keywords, **given)
        own = replace(options.with_empty_notes(), spec=spec)
        batches = ahead(timed(batches_in(again(), own)))
        scanned = scan_batches(batches, spec, seconds, settings, normal, lambda: own.notes.column_names)
        report(own.notes)
        return scanned.windows

    with rereadable(source) as again:
        fields = fields_for_vectors(keywords, lambda options: width_of_vectors(again(), options), options)
        return retry_with_text_keys(read, options_among(keywords | fields).spec, lambda: "keys" not in keywords)


def settings_for(spec: Spec, size_given: bool, **given: Any) -> MatrixSettings:
    """Return the settings of a scan. Unless the user gave a size, it keeps more entries than a service would."""
    try:
        settings = MatrixSettings().changed(given, spec)
    except InvalidInput as error:
        if spec.shape or spec.traits.takes_rows:
            raise
        MatrixSettings().changed(given, replace(spec, keys="text"))
        raise InvalidInput(error.cause, NAMES) from None  # a rule names a key, so the keys must be text
    return replace(settings, max_entries=LOCAL_LIMIT) if settings.max_entries is None and not size_given else settings


def scan_batches(
    batches: Iterable[Batch],
    spec: Spec,
    seconds: int | None,
    settings: MatrixSettings,
    normal: State | None,
    column_names: Callable[[], ColumnNames],
    with_progress: Callable[[Windows, int], Windows] = lambda windows, _: windows,
) -> Scanned:
    """Sum batches that come from `timed` by window, and judge each window.

    `column_names` is called once the batches have been read. `with_progress` takes the windows and their number, and
    may show progress as it yields them.
    """
    if normal is not None:
        require_comparable(spec, normal.spec, "a reference")
    reference, threads = None if normal is None else Normal.of(normal), None if spec.traits.takes_rows else 1
    # On small windows, a second BLAS thread would only spin.
    with tempfile.TemporaryFile() as file, threadpool_limits(threads, "blas"):
        spool = Spool(spec, seconds, settings.max_entries, file)
        for batch in batches:
            spool.add(batch)
        spool.close()
        judge = Judge(Rules(spec, spool.seconds, settings, column_names(), reference))
        windows, now, empty = WindowList(), time.time(), State.zero(spec)
        states = with_progress(spool.windows(), len(spool))
        activities = batched(activity_of(state, number, spool.seconds, settings.ignore) for number, state in states)
        for some, measured in _measured_meanwhile(activities):
            verdicts = judge.judge(some)
            by_number = dict(zip((window.number for window in some), measured(), strict=True))
            for number, verdict in verdicts.items():
                figures, keys = by_number.get(number) or next(_measured([empty]))
                window = listed(number, spool.seconds, figures, verdict, settled=number != spool.last, now=now)
                windows.append(window | keys)
    return Scanned(spool.seconds, windows)


def timed(batches: Iterable[Batch]) -> Iterator[Batch]:
    """Yield the batches that have updates, with their keys hashed. Every update must have a time."""
    for batch in filter(len, batches):
        if batch.times is None or batch.times.min() == NO_TIME:
            suggestion = Suggestion({"columns": "row,col,time"}, "if those are its columns; - skips one")
            raise InvalidInput("a scan needs the time of every update, and no column was taken for that", suggestion)
        yield indexed(batch)


def _measured_meanwhile(
    groups: Iterable[list[Activity]],
) -> Iterator[tuple[list[Activity], Callable[[], list[Measured]]]]:
    """Yield each group of windows, and a function that waits for their figures.

    Another thread computes those. It is given the next group before this one is yielded, so it is never idle.
    """
    with ThreadPoolExecutor(1, "measure") as thread:
        begun = []
        for some in groups:
            begun.append((some, thread.submit(list, _measured([window.state for window in some])).result))
            if len(begun) == 2:
                yield begun.pop(0)
        yield from begun


def _measured(states: list[State]) -> Iterator[Measured]:
    """Yield each window's figures, and the keys of its first singular vector."""
    is_tiny = list(map(tiny_windows.can_measure, states))
    of_tiny = tiny_windows.measured(list(compress(states, is_tiny)), KEYS)
    for state, tiny in zip(states, is_tiny, strict=True):
        if tiny:
            yield next(of_tiny)
        else:
            answers = Answers(state, 0)
            yield figures_of(state, answers), _keys(answers)


def _keys(answers: Answers) -> dict[str, Any]:
    try:
        (vector,) = answers.to(Query(SingularVectors(1, KEYS)))
    except Unanswerable as refusal:
        return {"rows": [], "cols": [], "note": str(refusal)}
    return {"rows": vector.rows, "cols": vector.cols} | ({"note": vector.note} if vector.note else {})
