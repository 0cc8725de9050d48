"""A cure is offered only if it has been tried on the start of the input, and has read it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from schatten_readers.decode.dense import Piece
from schatten_readers.decode.skipping import SKIP
from schatten_readers.options import Guesses, Notes, Options
from schatten_readers.sniff.cures import NAMES
from schatten_sketches.errors import Cure, InvalidInput

TRIED, TRIED_FOR_DATES = 200, 2_000_000  # records. A log may need many to reach a thirteenth of the month
MOST_TRIALS = 12
MOST_SKIPPED = 0.5  # of the records, where skipping only completes another cure

Read = Callable[[Options], Iterator[Piece]]


def with_tried_cures(error: InvalidInput, read: Read, options: Options) -> InvalidInput:
    """Return the error with those of its cures that work, each with any further options that it needs."""
    trials = _Trials(read, options)
    cures = [worked for cure in error.cures for worked in trials.completed(cure)]
    plain = [cure for cure in cures if not SKIP.options.keys() < cure.options.keys()]
    cures = plain if any(cure.options.keys() != SKIP.options.keys() for cure in plain) else cures
    return type(error)(error.cause, *cures) if error.cures else error


class _Trials:
    def __init__(self, read: Read, options: Options) -> None:
        self._read, self._options, self._left = read, options, MOST_TRIALS

    def completed(self, cure: Cure, as_text: bool = False) -> list[Cure]:
        """Return the cure if it works, or the ways to complete it that do. One that changes the spec is not tried."""
        if cure.options.keys() - vars(self._options).keys():
            return [cure]
        if not self._left:
            return []
        self._left -= 1
        try:
            records, skipped = self._tried(cure.options, as_text)
        except InvalidInput as error:
            if NAMES in error.cures and not as_text and not self._options.spec.shape:
                return self.completed(cure, as_text=True)  # a command makes that change by itself
            further = (one for one in error.cures if not one.options.keys() & {*cure.options, *NAMES.options})
            both = (Cure(cure.options | one.options, f"{cure.reason}; {one.reason}") for one in further)
            return [worked for one in both for worked in self.completed(one, as_text)]
        is_a_stopgap = SKIP.options.keys() < cure.options.keys() and skipped > MOST_SKIPPED * (records + skipped)
        if not records or is_a_stopgap:
            return []
        if cure == SKIP and skipped > records:
            return [cure._replace(reason=f"{cure.reason}: {skipped:,} of the first {records + skipped:,}")]
        return [cure]

    def _tried(self, changes: dict[str, Any], as_text: bool) -> tuple[int, int]:
        """Return the counts of the records that were read, and of the lines that were skipped."""
        own, records = self._options, 0
        guesses = own.guesses and Guesses(own.guesses.recall)
        spec = replace(own.spec, keys="text") if as_text else own.spec
        options = replace(own, **changes, spec=spec, guesses=guesses, notes=Notes())
        is_of_dates = "%d" in changes.get("time_format", "") and "%m" in changes["time_format"]
        for piece in self._read(options):
            if (records := records + len(piece)) >= (TRIED_FOR_DATES if is_of_dates else TRIED):
                break
        return records, options.notes.skipped
