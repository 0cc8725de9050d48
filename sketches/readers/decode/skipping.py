"""Bad lines: they stop everything, unless the caller has asked to leave them out."""

from collections.abc import Callable, Iterator

from sketches.errors import Cure, InvalidInput, TooLarge
from sketches.readers.decode.dense import Piece
from sketches.readers.options import Options

SKIP = Cure({"skip_bad_lines": True}, "leaves out the lines that cannot be read")


def bad_line(error: InvalidInput, options: Options) -> None:
    """Counts it as skipped, or raises. A time that has two readings is no fault of its line."""
    if isinstance(error, TooLarge) or any("time_format" in cure.options for cure in error.cures):
        raise error from None
    if not options.skip_bad_lines:
        likelier = [cure for cure in error.cures if "keys" not in cure.options]
        raise InvalidInput(error.cause, *likelier, SKIP, *error.cures[len(likelier) :]) from None
    options.notes.skip(error)


def sound_parts(read: Callable[[slice], Piece], start: int, end: int, options: Options) -> Iterator[Piece]:
    """Reads the lines between two places, and finds the bad ones by halving."""
    if start == end:
        return
    try:
        piece = read(slice(start, end))
    except InvalidInput as error:
        if (start, end) == (0, 1) and not options.skip_bad_lines:
            raise  # nothing would be left
        if end - start == 1 or not options.skip_bad_lines:
            bad_line(error, options)
        else:
            yield from sound_parts(read, start, (start + end) // 2, options)
            yield from sound_parts(read, (start + end) // 2, end, options)
    else:
        yield piece
