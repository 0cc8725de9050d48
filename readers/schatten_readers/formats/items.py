"""Records as Python's lists and dictionaries: the items of JSON, or of a list in memory."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from schatten_readers.decode.checks import Place
from schatten_readers.decode.columns import decode
from schatten_readers.decode.dense import Piece
from schatten_readers.decode.skipping import valid_parts
from schatten_readers.decode.times import ABSENT
from schatten_readers.options import Options
from schatten_readers.reading import PARTS_OF_A_TIME, Reading
from schatten_readers.sniff.sample import RECORDS, Column, TableSample
from schatten_readers.sniff.table import sniff
from schatten_readers.text.numerals import unquoted
from schatten_sketches.errors import InvalidInput, shown

MAX_FORMS = 1000  # forms of item whose readings are cached
_DEFAULTS = {"row": None, "col": None, "delta": 1, "time": ABSENT, "direction": ""}

Form = tuple[str, ...] | int
"""The fields of an object, or the length of a list."""


def form_of(item: Any) -> Form | None:
    if isinstance(item, dict):
        return tuple(map(str, item))
    return len(item) if isinstance(item, list | tuple) or (isinstance(item, np.ndarray) and item.ndim == 1) else None


class Items:
    """Decodes items, with one reading for each form. The first reading decides whether they are updates or rows."""

    def __init__(self, options: Options, quoted: bool = True, length: int | None = None) -> None:
        """With `quoted`, a string that holds a number is read as that number."""
        self._options, self._length = options, length
        self._number: Callable[[Any], Any] = unquoted if quoted else lambda value: value
        self._readings: dict[Form, Reading] = {}
        self.first: tuple[Form, Reading] | None = None

    def reading_of(self, form: Form, items: Sequence[Any]) -> Reading:
        """Return the reading for a form of item. A new form is sniffed from `items`, which must have some of it."""
        if form not in self._readings:
            options = self._options
            if self.first:
                options = replace(options, layout="dense" if self.first[1].is_dense else "updates")
                if self.first[1].is_dense and isinstance(form, int):
                    raise InvalidInput(f"it has {form} values, where the first has {self.first[0]}")
            if len(self._readings) >= MAX_FORMS:
                self._readings.clear()
            self._readings[form] = sniff(self._sample(form, items), options)
            self.first = self.first or (form, self._readings[form])
        return self._readings[form]

    def _sample(self, form: Form, items: Sequence[Any]) -> TableSample:
        records = [_values(item) for item in islice(items, RECORDS) if form_of(item) == form]
        names = [""] * form if isinstance(form, int) else form

        def fetch(position: int) -> list[Any]:
            return [self._number(_plain(record[position])) for record in records]

        columns = [Column(position, name, partial(fetch, position)) for position, name in enumerate(names)]
        named = not isinstance(form, int)
        return TableSample(columns, len(names), named, self._length, ordered=not named, unordered=named)

    def valid_pieces(self, items: Sequence[Any], place: Place) -> Iterator[Piece]:
        """Decode some items. One that cannot be read is a bad line."""

        def part(span: slice) -> Piece:
            return self._piece(items[span], lambda i: place(span.start + i))

        return valid_parts(part, 0, len(items), self._options)

    def _piece(self, items: Sequence[Any], place: Place) -> Piece:
        """Decode one or more items."""
        recipes: dict[Form | None, list[tuple[list[Any], int | None, Any]]] = {}
        columns: dict[Any, list[Any]] = {}
        for i, item in enumerate(items):
            form = form_of(item)
            if form not in recipes:
                if form is None:
                    raise InvalidInput(f"{place(i)}: {shown(item)} is not [row, col, delta]")
                try:
                    recipes[form] = self._recipe(self.reading_of(form, items[i : i + RECORDS]), columns)
                except InvalidInput as error:
                    raise error.at(place(i)) from None
            values = _values(item)
            for column, position, default in recipes[form]:
                column.append(default if position is None else values[position])
        return self._joined(columns, place)

    def _recipe(self, reading: Reading, columns: dict[Any, list[Any]]) -> list[tuple[list[Any], int | None, Any]]:
        """For each column of the piece, return its list, the position of its value in an item, and its default."""
        assert self.first
        if "value" in reading.uses.values():
            return [(columns.setdefault((role, j), []), j, None) for j, role in reading.uses.items()]
        at = {role: position for position, role in reading.uses.items()}
        defaults = _DEFAULTS | reading.constants
        if reading.is_dense:
            roles = list(self.first[1].uses.values())
        else:
            roles = ["row", "col", "delta", *["time"] * self._options.timed, *["direction"] * self.first[1].mirrored]
            roles += [role for role in PARTS_OF_A_TIME if role in self.first[1].uses.values()]
        return [(columns.setdefault((role, 0), []), at.get(role), defaults.get(role)) for role in roles]

    def _joined(self, columns: dict[Any, list[Any]], place: Place) -> Piece:
        assert self.first
        numeric = ("delta", "value", *(() if self._options.text else ("row", "col")))
        lists = [
            list(map(self._number, column)) if role in numeric and str in set(map(type, column)) else column
            for (role, _), column in columns.items()
        ]
        uses = dict(enumerate(role for role, _ in columns))
        return decode(
            lists, Reading(uses, header=self.first[1].header, absent=self.first[1].absent), self._options, place
        )


def _values(item: Any) -> Sequence[Any]:
    return list(item.values()) if isinstance(item, dict) else item


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value
