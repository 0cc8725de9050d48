"""Output that any console can take."""

import codecs
import io
import sys
import unicodedata

from schatten_sketches.errors import printable

_SIGNS = {"−": "-", "×": "x", "…": "...", "±": "+-", "²": "^2", "⁴": "^4", "σ": "sigma", "≥": ">="}


def spell_out_the_unencodable() -> None:
    """Where a console is not UTF-8, a character that it lacks would otherwise end the command."""
    codecs.register_error("schatten", _spelled)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="schatten")


def _spelled(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    character = error.object[error.start]
    unaccented = unicodedata.normalize("NFD", character).encode("ascii", "ignore").decode()
    return _SIGNS.get(character) or unaccented or ascii(character)[1:-1], error.start + 1


def harmless(message: object) -> str:
    """Return the message with its line breaks, but nothing else that a terminal would act on."""
    return "\n".join(map(printable, str(message).split("\n")))


def say(message: object) -> None:
    """Tell the user something, beside a command's output."""
    print(harmless(message), file=sys.stderr, flush=True)
