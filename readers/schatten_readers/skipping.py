"""Bad lines: each is an error, unless the caller has asked to skip them."""

from collections.abc import Callable, Iterator
from typing import TypeVar

from schatten_readers.options import Options
from schatten_sketches.errors import InvalidInput, Suggestion, TooLarge

SKIP = Suggestion({"skip_bad_lines": True}, "leaves out the lines that cannot be read")
MOSTLY_SKIPPED = "most of its recent records were skipped"
HALF_LIFE, FEW = 200, 8  # records after which one counts half; and so many skipped ones are no error by themselves

Part = TypeVar("Part")


def is_ambiguity(error: InvalidInput) -> bool:
    """Say whether an error is about how all times or numbers are written, and so is not the fault of one line."""
    return any(suggestion.options.keys() & {"time_format", "decimal"} for suggestion in error.suggestions)


def bad_line(error: InvalidInput, options: Options, count: int = 1, may_suggest: bool = True) -> None:
    """Count `count` lines as skipped if bad lines are skipped, or else raise the error."""
    if isinstance(error, TooLarge) or is_ambiguity(error):
        raise error from None
    if options.skip_bad_lines:
        options.notes.skip(error, count)
        return
    likelier = [suggestion for suggestion in error.suggestions if "keys" not in suggestion.options]
    skip = [SKIP] * may_suggest
    raise InvalidInput(error.cause, *likelier, *skip, *error.suggestions[len(likelier) :]) from None


def valid_parts(read: Callable[[slice], Part], start: int, end: int, options: Options) -> Iterator[Part]:
    """Yield what is read of the lines from `start` to `end`, finding any bad lines by bisection."""

    def is_bad(line: int) -> bool:
        try:
            read(slice(line, line + 1))
        except InvalidInput:
            return True
        return False

    if start == end:
        return
    try:
        part = read(slice(start, end))
    except InvalidInput as error:
        if not options.skip_bad_lines:
            leaves_nothing = options.is_file and all(map(is_bad, (start, (start + end) // 2, end - 1)))
            bad_line(error, options, may_suggest=not leaves_nothing)
        elif end - start == 1 or is_ambiguity(error):
            bad_line(error, options)
        else:
            yield from valid_parts(read, start, (start + end) // 2, options)
            yield from valid_parts(read, (start + end) // 2, end, options)
    else:
        yield part


class SkipShare:
    """Gives an error while most of the recent records of a stream have been skipped, as under a wrong reading."""

    def __init__(self) -> None:
        self.error: str | None = None
        self._read = self._skipped = 0.0
        self._reading: object = None

    def add(self, read: int, skipped: int, cause: str, reading: object) -> None:
        """Count one batch's records. Those that were counted under another `reading` are forgotten."""
        if read or skipped:
            kept = 0.5 ** ((read + skipped) / HALF_LIFE) * (reading == self._reading)
            self._read, self._skipped = kept * self._read + read, kept * self._skipped + skipped
            is_most, self._reading = self._skipped > max(self._read, FEW), reading
            self.error = (self.error or f"{MOSTLY_SKIPPED}: {cause}") if is_most else None
