"""The reading of records that name their own fields, and need not all have the same: nested JSON, and logs."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

from schatten_readers.options import Options
from schatten_readers.reading import Reading
from schatten_readers.sniff import names
from schatten_readers.sniff.guesses import form_of
from schatten_readers.sniff.roles import require_well_formed
from schatten_readers.sniff.sample import Column, TableSample
from schatten_readers.sniff.table import sniff
from schatten_sketches.errors import InvalidInput

MAX_FIELDS = 4096  # in a sample
JSON = "JSON"  # the name of this type of log
_FLAT = "flat JSON"  # the key of the stored guess that flat records came first

Convert = Callable[[list[Any]], list[Any]]
"""Converts numeric strings to numbers, and leaves other values as they are."""


def flattened(record: Mapping[Any, Any]) -> dict[str, Any]:
    """Return a record's values by their dotted paths. Of two with the same path, the less deeply nested counts."""
    flat: dict[str, Any] = {}
    levels = [("", record)]
    for prefix, level in levels:
        for name, value in level.items():
            if isinstance(value, dict):
                levels.append((f"{prefix}{name}.", value))
            else:
                flat.setdefault(f"{prefix}{name}", value)
    return flat


def are_log_records(items: Sequence[Any], options: Options) -> bool:
    """Say whether the items are log records: objects that share one reading, whatever fields each has.

    Other objects are the lines of a table, and may leave out a delta or a time.
    """
    records = [item for item in items if isinstance(item, dict)]
    if 2 * len(records) <= len(items) or options.layout == "dense" or options.spec.traits.takes_rows:
        return False
    if options.columns is not None:
        return options.by_name
    first = next((record for record in records if names.names_both_keys(flattened(record))), None)
    plain = {str(name) for record in records for name, value in record.items() if not isinstance(value, dict)}
    stored = options.guesses.of(_form_of_log(JSON, options)) if options.guesses else None
    if stored:
        return first is None or (Reading.from_json(stored).names or [""])[0] in flattened(first)
    if first is None or (names.names_both_keys(plain) and any(names.role_of(name) == "delta" for name in plain)):
        return False
    if names.names_both_keys(plain) and any(map(names.is_an_amount, plain)) and _began_as_a_table(first, options):
        return False
    return any(map(_is_nested, records))


def is_known(options: Options) -> bool:
    """Say whether a matrix needs no sample to read JSON records."""
    return bool(options.guesses and (options.by_name or options.guesses.of(_form_of_log(JSON, options))))


def _is_nested(record: dict[Any, Any]) -> bool:
    return any(isinstance(value, dict) for value in record.values())


def _began_as_a_table(first: dict[Any, Any], options: Options) -> bool:
    """Say whether the stream's very first record was flat, and store that guess if so.

    An amount, such as bytes, is the weight in a flat record but not in a nested one. In a mix, the first decides.
    """
    if options.guesses and options.guesses.of(_FLAT):
        return True
    if options.guesses and not _is_nested(first):
        options.guesses.made[_FLAT] = "yes"
    return not _is_nested(first)


def _form_of_log(log: str, options: Options) -> str:
    return form_of(log, options.time is None)


def sniff_fields(records: Sequence[Mapping[str, Any]], log: str, convert: Convert, options: Options) -> Reading:
    """Decide the role of each field. A matrix reuses its first reading of each type of log, but may add a time."""
    guesses, form = options.guesses, _form_of_log(log, options)
    if not guesses or options.columns is not None:
        return _guessed(records, log, convert, options)
    stored = guesses.of(form)
    if not stored:
        reading = _guessed(records, log, convert, options)
        guesses.made[form] = reading.to_json()
        return reading
    earlier = Reading.from_json(stored)
    if options.timed and "time" not in earlier.uses.values():
        with suppress(InvalidInput):
            now = _guessed(records, log, convert, options.with_empty_notes())
            if (now.names or [])[:2] == earlier.names:
                return now
    return earlier


def _guessed(records: Sequence[Mapping[str, Any]], log: str, convert: Convert, options: Options) -> Reading:
    fields = list(dict.fromkeys(chain.from_iterable(records)))[:MAX_FIELDS]
    # The sample may hold only bad lines, so add the named fields that it lacks. An access log's fields are fixed.
    if options.columns is not None and options.skip_bad_lines and log != "access":
        require_well_formed(options)
        known = set(map(str.casefold, fields))
        fields += [name for _, name in options.column_items if name.casefold() not in known]
    if not fields:
        raise InvalidInput("no record has a field")

    def values_of(name: str) -> list[Any]:
        return convert([record[name] for record in records if name in record])

    columns = [Column(position, name, partial(values_of, name)) for position, name in enumerate(fields)]
    reading = sniff(TableSample(columns, len(columns), has_header=True, unordered=True, log=log), options)
    return replace(reading, names=[fields[position] for position in reading.uses])
