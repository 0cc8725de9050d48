"""Bad lines: they stop everything, unless the caller has asked to leave them out."""

from collections.abc import Callable, Iterator

from schatten_readers.decode.dense import Piece
from schatten_readers.options import Options
from schatten_sketches.errors import InvalidInput, Suggestion, TooLarge

SKIP = Suggestion({"skip_bad_lines": True}, "leaves out the lines that cannot be read")


def bad_line(error: InvalidInput, options: Options, count: int = 1) -> None:
    """Count it as skipped, with any others like it; or raise. A time that has two readings is no fault of its line."""
    if isinstance(error, TooLarge) or any("time_format" in suggestion.options for suggestion in error.suggestions):
        raise error from None
    if not options.skip_bad_lines:
        likelier = [suggestion for suggestion in error.suggestions if "keys" not in suggestion.options]
        raise InvalidInput(error.cause, *likelier, SKIP, *error.suggestions[len(likelier) :]) from None
    options.notes.skip(error, count)


def sound_parts(read: Callable[[slice], Piece], start: int, end: int, options: Options) -> Iterator[Piece]:
    """Reads the lines between two places, and finds the bad ones by halving."""
    if start == end:
        return
    try:
        piece = read(slice(start, end))
    except InvalidInput as error:
        if end - start == 1 or not options.skip_bad_lines:
            bad_line(error, options)
        else:
            yield from sound_parts(read, start, (start + end) // 2, options)
            yield from sound_parts(read, (start + end) // 2, end, options)
    else:
        yield piece
