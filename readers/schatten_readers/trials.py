"""A suggested option is offered only if the start of the input can be read with it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from schatten_readers.decode.dense import Piece
from schatten_readers.decode.skipping import SKIP
from schatten_readers.options import Guesses, Notes, Options
from schatten_readers.sniff.suggestions import NAMES
from schatten_sketches.errors import InvalidInput, Suggestion

TRIED, TRIED_FOR_DATES = 200, 2_000_000  # records. A log may need many to reach a thirteenth of the month
MAX_TRIALS = 12
MAX_SKIPPED_SHARE = 0.5  # the share of records that may be skipped, when skipping is added to another suggestion

Read = Callable[[Options], Iterator[Piece]]


def with_tried_suggestions(error: InvalidInput, read: Read, options: Options) -> InvalidInput:
    """Return the error with those of its suggestions that work, each with any further options that it needs."""
    trials = _Trials(read, options)
    suggestions = [worked for suggestion in error.suggestions for worked in trials.completed(suggestion)]
    plain = [suggestion for suggestion in suggestions if not SKIP.options.keys() < suggestion.options.keys()]
    suggestions = (
        plain if any(suggestion.options.keys() != SKIP.options.keys() for suggestion in plain) else suggestions
    )
    return type(error)(error.cause, *suggestions) if error.suggestions else error


class _Trials:
    def __init__(self, read: Read, options: Options) -> None:
        self._read, self._options, self._left = read, options, MAX_TRIALS

    def completed(self, suggestion: Suggestion, as_text: bool = False) -> list[Suggestion]:
        """Return the suggestion if it works, or else its combinations with further options that work.

        A suggestion that changes the spec is returned untried.
        """
        if suggestion.options.keys() - vars(self._options).keys():
            return [suggestion]
        if not self._left:
            return []
        self._left -= 1
        try:
            records, skipped = self._tried(suggestion.options, as_text)
        except InvalidInput as error:
            if NAMES in error.suggestions and not as_text and not self._options.spec.shape:
                return self.completed(suggestion, as_text=True)  # the command line retries with text keys by itself
            further = (
                one for one in error.suggestions if not one.options.keys() & {*suggestion.options, *NAMES.options}
            )
            both = (
                Suggestion(suggestion.options | one.options, f"{suggestion.reason}; {one.reason}") for one in further
            )
            return [worked for one in both for worked in self.completed(one, as_text)]
        skips_too_many = SKIP.options.keys() < suggestion.options.keys() and skipped > MAX_SKIPPED_SHARE * (
            records + skipped
        )
        if not records or skips_too_many:
            return []
        if suggestion == SKIP and skipped > records:
            return [suggestion._replace(reason=f"{suggestion.reason}: {skipped:,} of the first {records + skipped:,}")]
        return [suggestion]

    def _tried(self, changes: dict[str, Any], as_text: bool) -> tuple[int, int]:
        """Return the counts of the records that were read, and of the lines that were skipped."""
        own, records = self._options, 0
        guesses = own.guesses and Guesses(own.guesses.recall)
        spec = replace(own.spec, keys="text") if as_text else own.spec
        options = replace(own, **changes, spec=spec, guesses=guesses, notes=Notes())
        is_of_dates = "%d" in changes.get("time_format", "") and "%m" in changes["time_format"]
        for piece in self._read(options):
            records += len(piece)
            if records >= (TRIED_FOR_DATES if is_of_dates else TRIED):
                break
        return records, options.notes.skipped
