"""A matrix reads each form of table as it read the first, so that a sum does not depend on how a stream is cut."""

from collections.abc import Callable
from dataclasses import replace

import xxhash

from schatten_readers.options import Notes, Options
from schatten_readers.reading import PARTS_OF_A_TIME, Reading
from schatten_readers.sniff.sample import TableSample
from schatten_sketches.errors import InvalidInput

WIDEST = 256  # columns. A wider table can only be a matrix or have named columns, so there is no guess to remember
_SPELT_OUT = {"row", "col", "delta", "time"}
_FORGET = "give columns, or change the matrix's reading to make it forget"


def form_of(*traits: object) -> str:
    return xxhash.xxh3_64_hexdigest(repr(traits).encode(errors="replace"))


def _agrees(now: Reading, earlier: Reading) -> bool:
    """Say whether a new reading equals the earlier one, but for added time columns, which may have been blank."""
    gained = {role for position, role in now.uses.items() if position not in earlier.uses}
    return earlier.uses.items() <= now.uses.items() and gained <= {"time", *PARTS_OF_A_TIME}


def as_before(sample: TableSample, options: Options, guess: Callable[[TableSample, Options], Reading]) -> Reading:
    """Return the reading that the matrix has for this header, or count of unnamed columns; or else a new guess."""
    if options.guesses is None or sample.width > WIDEST or (sample.log and sample.unordered):
        return guess(sample, options)
    names = [(column.position, column.name) for column in sample.columns if column.name]
    if (sample.ordered and options.layout == "updates") or (names and {name for _, name in names} <= _SPELT_OUT):
        return guess(sample, options)
    form = form_of(sample.width, names, sample.ordered, options.columns, options.layout, options.time is None)
    stored = options.guesses.of(form)
    if stored is None:
        reading = guess(sample, options)
        options.guesses.made[form] = reading.to_json()
        return reading

    earlier, notes = Reading.from_json(stored), Notes()
    try:
        now = guess(sample, replace(options, notes=notes))
        if _agrees(now, earlier):
            options.notes.include(notes)
            return replace(now, absent=earlier.absent)
    except InvalidInput:
        pass
    roles = {str(column): earlier.uses[column.position] for column in sample.columns if column.position in earlier.uses}
    for column in sample.columns:
        if earlier.time_by_looks and earlier.uses.get(column.position) == "time" and column.holds != "times":
            raise InvalidInput(f"{column} was the time in earlier tables of this form, but holds no times: {_FORGET}")
    how = "as the matrix itself" if earlier.is_dense else ", ".join(f"{role} = {name}" for name, role in roles.items())
    options.notes.warn(f"it was read as earlier tables of this form were, {how}. For another reading, {_FORGET}")
    return earlier
