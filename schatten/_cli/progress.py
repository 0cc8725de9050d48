"""A progress bar, on a terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Advance = Callable[[float, str], None]
"""Updates the bar, given the amount done and a remark to show beside it."""


@contextmanager
def progress(doing: str, total: float | None) -> Iterator[Advance]:
    if not sys.stderr.isatty():
        yield lambda done, remark: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

    name, note = (TextColumn(text, markup=False) for text in ("{task.description}", "{task.fields[remark]}"))
    with Progress(name, BarColumn(), note, TimeRemainingColumn(), console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(doing, total=total, remark="")
        yield lambda done, remark: bar.update(task, completed=done, remark=remark)
