"""Numbers that a table holds as text."""

from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from schatten_readers.options import Options
from schatten_readers.reading import NAMES
from schatten_readers.records import Records, is_text
from schatten_readers.text import numerals
from schatten_readers.text.numerals import Notation
from schatten_sketches.errors import InvalidInput, Suggestion, shown


def with_numbers(records: Records, position: int, name: str, options: Options) -> Records:
    """Return the records with the text in one column read as numbers. One that has other text there is a bad line."""
    column, is_key = records.columns[position], name in ("row", "col")
    if isinstance(column, list) and str in set(map(type, column)):
        texts, which = column, np.arange(len(column))
    elif is_text(column):
        cast = _if_plain(column, is_key, records.notation)
        if cast is not None:
            return records.with_column(position, cast)
        encoded = pc.dictionary_encode(column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column)
        texts, which = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
    else:
        return records
    numbers = np.empty(len(texts), object)
    for i, text in enumerate(texts):
        try:
            numbers[i] = numerals.parse(text, records.notation) if isinstance(text, str) else text
        except InvalidInput as error:
            raise error.at(records.place(int((which == i).argmax()))) from None
    is_bad = np.array([number is None for number in numbers], bool)[which]
    if (
        is_key
        and is_bad.mean() > 0.5
        and not options.notes.has_updates
        and (options.is_file or not options.skip_bad_lines)
    ):
        word = texts[which[int(is_bad.argmax())]]
        if _is_a_name(word):  # as when select computes the keys, so that the sample could not show it
            raise InvalidInput(f"the {name}s are names, such as {shown(word)}, but the matrix has indices", NAMES)
    converted = records.with_column(position, numbers[which].tolist())
    return converted.without_bad(is_bad, lambda i: _fault(texts[which[i]], name, is_key), options)


def _if_plain(texts: Any, is_key: bool, notation: Notation) -> Any:
    """Return the texts as numbers if pyarrow can read them all, or else None. A cast that fails is slow."""
    kind = pa.int64() if is_key or not (notation.mark or notation.takes_points) else pa.float64()
    if notation.mark == "," and not is_key:
        texts = pc.replace_substring(pc.replace_substring(texts, ".", "grouped"), ",", ".")
    with suppress(pa.ArrowInvalid):
        texts[:8].cast(kind)
        return texts.cast(kind)
    return None


def _is_a_name(text: str) -> bool:
    return isinstance(numerals.values_of([text])[0], str)


def _fault(text: str, name: str, is_key: bool) -> InvalidInput:
    if not text:
        return InvalidInput(f"{name} is empty: fill it in, or remove the line")
    if is_key and _is_a_name(text):
        return InvalidInput(f"{name} {shown(text)} is not an index", Suggestion({"keys": "text"}, "the keys are names"))
    return InvalidInput(f"{name} {shown(text)} is not a finite number")
