"""Bad lines: each is an error, unless the caller has asked to skip them."""

from collections.abc import Callable, Iterator

from schatten_readers.decode.dense import Piece
from schatten_readers.options import Options
from schatten_sketches.errors import InvalidInput, Suggestion, TooLarge

SKIP = Suggestion({"skip_bad_lines": True}, "leaves out the lines that cannot be read")


def bad_line(error: InvalidInput, options: Options, count: int = 1) -> None:
    """Count `count` lines as skipped if bad lines are skipped, or else raise the error.

    `TooLarge` is always raised. So is an ambiguous time format, which is not the fault of one line.
    """
    if isinstance(error, TooLarge) or any("time_format" in suggestion.options for suggestion in error.suggestions):
        raise error from None
    if not options.skip_bad_lines:
        likelier = [suggestion for suggestion in error.suggestions if "keys" not in suggestion.options]
        raise InvalidInput(error.cause, *likelier, SKIP, *error.suggestions[len(likelier) :]) from None
    options.notes.skip(error, count)


def valid_parts(read: Callable[[slice], Piece], start: int, end: int, options: Options) -> Iterator[Piece]:
    """Yield the pieces of the lines from `start` to `end`, finding any bad lines by bisection."""
    if start == end:
        return
    try:
        piece = read(slice(start, end))
    except InvalidInput as error:
        if end - start == 1 or not options.skip_bad_lines:
            bad_line(error, options)
        else:
            yield from valid_parts(read, start, (start + end) // 2, options)
            yield from valid_parts(read, (start + end) // 2, end, options)
    else:
        yield piece
