"""Output that any console can take."""

import codecs
import io
import sys
import unicodedata

from schatten_sketches.errors import printable

_SIGNS = {"−": "-", "×": "x", "…": "...", "±": "+-", "²": "^2", "⁴": "^4", "σ": "sigma", "≥": ">="}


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
