"""`schatten scan`: reading the files, and printing what stands out."""

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from schatten._cli.files import Inputs
from schatten._cli.report import (
    WINDOW_HEADS,
    finding_lines,
    findings_cell,
    keys_cell,
    print_table,
    rank_column,
    window_cells,
)
from schatten._cli.summing import sum_of
from schatten._cli.terminal import progress
from schatten._local.scan import Scanned, Windows, scan_batches, timed
from schatten_readers.ahead import ahead
from schatten_readers.inputs import errors_prefixed
from schatten_readers.notes import Notes
from schatten_readers.options import Options
from schatten_sketches.answer import Answer, key_dicts
from schatten_sketches.batch import Batch
from schatten_sketches.errors import InvalidInput
from schatten_sketches.estimators.gram import whole_width
from schatten_sketches.findings.finding import MIN_HISTORY
from schatten_sketches.settings import MatrixSettings
from schatten_sketches.spec import Spec
from schatten_sketches.state import State
from schatten_sketches.timeline.times import written_duration

FALLBACK_SHOWN = 3  # windows that are shown if none is unusual
MAX_SHOWN = 20  # unusual windows that are shown on a terminal


def sum_of_reference(name: str, spec: Spec) -> State:
    """Return the sum of the reference file. If it is a sketch file, its own spec is used."""
    whole_width(spec, "a reference")
    with Inputs([name]) as inputs:
        own = next((source.spec() for source in inputs.files(Options(spec))), None)
        return sum_of(inputs, Options(own or spec), None).state


def scan_files(
    inputs: Inputs, options: Options, seconds: int | None, settings: MatrixSettings, normal: State | None
) -> Scanned:
    def batches() -> Iterator[Batch]:
        for source in inputs.files(options):
            with errors_prefixed(source.name):
                if source.spec() is not None:
                    raise InvalidInput("a sketch file holds one sum, and no times")
                yield from timed(source.batches_of(source.pieces("reading")))
                notes.name_columns(source.options.notes.column_names)

    def with_progress(windows: Windows, count: int) -> Windows:
        with progress("measuring", count) as advance:
            for done, window in enumerate(windows):
                advance(done, f"{done:,} of {count:,} windows")
                yield window

    # Pipes are not read ahead, because a thread that is blocked on one could not be interrupted.
    notes = Notes()
    read = batches() if inputs.has_pipes else ahead(batches())
    return scan_batches(read, options.spec, seconds, settings, normal, lambda: notes.column_names, with_progress)


def print_results(scanned: Scanned, chosen: bool, as_json: bool, plot: Path | None, title: str) -> None:
    windows, length = scanned.windows, written_duration(scanned.seconds)
    if chosen and windows:
        print(f"windows of {length} were chosen; --window sets another length", file=sys.stderr)
    if as_json:
        keyed = [window | {side: key_dicts(window[side]) for side in ("rows", "cols")} for window in windows]
        print(json.dumps({"windows": keyed}, default=Answer.to_dict))
    elif windows:
        print(_summary(windows, length), file=sys.stderr)
        _print_notable(windows)
    if plot and windows:
        from schatten._cli.plot import draw_timeline

        draw_timeline(windows, f"{title}, by {length}", plot)


def _summary(windows: list[dict[str, Any]], length: str) -> str:
    updates, unusual = (sum(window[name] for window in windows) for name in ("updates", "unusual"))
    verdict = (
        f"{unusual:,} unusual"
        if unusual or windows[-1]["score"] is not None
        else f"a score needs {MIN_HISTORY} earlier ones"
    )
    span = f"from {windows[0]['start']} to {windows[-1]['end']}"
    verdict += f", of which the top {MAX_SHOWN} follow" if unusual > MAX_SHOWN and sys.stdout.isatty() else ""
    return f"{_counted(updates, 'update')} in {_counted(len(windows), 'window')} of {length}, {span}; {verdict}"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _print_notable(windows: list[dict[str, Any]]) -> None:
    by_score = sorted((window for window in windows if window["score"]), key=lambda window: -window["score"])
    shown = [window for window in by_score if window["unusual"]][: MAX_SHOWN if sys.stdout.isatty() else None]
    shown = shown or by_score[:FALLBACK_SHOWN]
    largest = max(windows, key=lambda window: float(window["frobenius"] or 0))
    shown += [largest] * (largest not in shown)

    def cells(window: dict[str, Any]) -> list[str]:
        *figures, verdict = window_cells(window)
        remarks = [
            verdict,
            "largest norm" * (window is largest and bool(window["frobenius"])),
            "the last" * (window is windows[-1]),
        ]
        return [*figures, ", ".join(filter(None, remarks)), keys_cell(window["rows"]), keys_cell(window["cols"])]

    if sys.stdout.isatty():
        print(*(_paragraph(window, *cells(window)) for window in shown), sep="\n")
    else:
        head, ranks = rank_column(shown)
        rows = [[*cells(window), findings_cell(window), *rank] for window, rank in zip(shown, ranks, strict=True)]
        print_table([*WINDOW_HEADS, "rows", "cols", "findings", *head], rows)
    for note in dict.fromkeys(window["note"] for window in shown if "note" in window):
        print(f"about the keys: {note}", file=sys.stderr)


def _paragraph(window: dict[str, Any], *cells: str) -> str:
    """Format one window for a terminal.

    The heaviest keys are shown only if there is no finding, since they need not be its cause.
    """
    start, updates, frobenius, top, score, remarks, rows, cols = cells
    lines = finding_lines(window)
    lines.append(f"{_counted(int(updates), 'update')}, Frobenius norm {frobenius}, largest singular value {top}")
    lines[-1] += f", effective rank {window['effective_rank']:.1f}" if "effective_rank" in window else ""
    lines += [f"{side}: {keys}" for side, keys in (("rows", rows), ("cols", cols)) if keys and not window["findings"]]
    return "\n  ".join([f"\n{start}  score {score}  {remarks}".rstrip(), *lines])
