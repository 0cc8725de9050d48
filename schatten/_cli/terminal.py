"""Messages and a progress bar, in a form that any console can show."""

import codecs
import io
import sys
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from schatten_sketches.errors import printable

_SIGNS = {"−": "-", "×": "x", "…": "...", "±": "+-", "²": "^2", "⁴": "^4", "σ": "sigma", "≥": ">="}

Advance = Callable[[float, str], None]
"""Updates the bar, given the amount done and a remark to show beside it."""


def replace_unencodable_characters() -> None:
    """Print ASCII in place of characters that the console cannot encode, which would otherwise end the command."""
    codecs.register_error("schatten", _ascii_replacement)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="schatten")


def _ascii_replacement(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    character = error.object[error.start]
    unaccented = unicodedata.normalize("NFD", character).encode("ascii", "ignore").decode()
    return _SIGNS.get(character) or unaccented or ascii(character)[1:-1], error.start + 1


def escaped(message: object) -> str:
    """Return the message with all control characters escaped, except for line breaks."""
    return "\n".join(map(printable, str(message).split("\n")))


def say(message: object) -> None:
    """Print a message to standard error, apart from the command's output."""
    print(escaped(message), file=sys.stderr, flush=True)


@contextmanager
def progress(doing: str, total: float | None) -> Iterator[Advance]:
    """Show a progress bar if standard error is a terminal, and yield the function that updates it."""
    if not sys.stderr.isatty():
        yield lambda done, remark: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

    name, note = (TextColumn(text, markup=False) for text in ("{task.description}", "{task.fields[remark]}"))
    with Progress(name, BarColumn(), note, TimeRemainingColumn(), console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(doing, total=total, remark="")
        yield lambda done, remark: bar.update(task, completed=done, remark=remark)
