"""Recognises text tables that follow some tool's own conventions."""

import re
from typing import NamedTuple

from schatten_readers.options import SEPARATOR_NAMES, Options
from schatten_readers.text import numerals
from schatten_readers.text.cells import SPACE, is_filler
from schatten_readers.text.rewrites import ATTRIBUTES

_KONECT = re.compile(r"%\s*(sym|asym|bip)\s+\S+\s*$")
_DOUBLE_COLONS = re.compile(r"[^\s,;:|]+(::[^\s,;:|]+)+\s*")
MIN_DIMENSION = 3  # of word vectors: a word and two numbers may be an update


class Dialect(NamedTuple):
    rewrite: str | None = None
    separator: str | None = None
    names: tuple[str, ...] | None = None
    """The names of the columns, which then have no header."""
    undirected: bool = False
    bare: bool = False
    """Each line is a word followed by numbers, as in word vectors. Quotes and # have no special meaning."""
    log: str | None = None


def dialect_of(lines: list[str], options: Options) -> Dialect:
    data = [line for line in lines if not is_filler(line, comments=True)][:30]
    if lines and lines[0].startswith("#separator ") and any(line.startswith("#fields\t") for line in lines):
        return Dialect("zeek", "\t", log="Zeek")
    if lines and lines[0].startswith("#") and any(line.startswith("#Fields:") for line in lines[:30]):
        fields = next(line for line in lines if line.startswith("#Fields:"))
        return Dialect("w3c", SPACE, tuple(fields.removeprefix("#Fields:").split()), log="W3C")
    konect = _KONECT.match(lines[0]) if lines else None
    if konect:
        return Dialect(names=("from", "to", "weight", "time"), undirected=konect[1] == "sym")
    has_double_colons = 2 * sum(bool(_DOUBLE_COLONS.fullmatch(line)) for line in data) > len(data)
    if options.separator == "::" or (has_double_colons and not options.separator):
        return Dialect("double colons", "\t")
    if data and all(ATTRIBUTES.search(line.encode(errors="replace")) for line in data[:3]) and not options.columns:
        return Dialect("networkx", names=("source", "target", "weight"))
    hint = re.fullmatch('"?sep=(.)"?', lines[0]) if lines else None  # as Excel writes and reads it
    if options.separator or hint:
        return Dialect(separator=SEPARATOR_NAMES.get(options.separator or "", options.separator) or (hint and hint[1]))
    if (
        not (options.columns or options.select or options.header)
        and options.layout != "updates"
        and _are_word_vectors(data)
    ):
        return Dialect(separator=SPACE, bare=True)
    return Dialect()


def _are_word_vectors(lines: list[str]) -> bool:
    """Recognise the lines that GloVe and word2vec write. word2vec begins with a line of counts."""
    rows = [line.rstrip(SPACE).split(SPACE) for line in lines[:6]]
    counted = len(rows) > 1 and len(rows[0]) == 2 and rows[0][0].isdigit() and rows[0][1] == str(len(rows[1]) - 1)
    rows = rows[counted:]
    if len(rows) < 2 - counted or min(map(len, rows)) <= MIN_DIMENSION:
        return False
    numbers = [cell for _, *cells in rows for cell in cells[-min(map(len, rows)) + 1 :][:50]]
    if not all(map(numerals.is_numeric, numbers)) or not all(row[0] for row in rows):
        return False
    words = sum(not numerals.is_numeric(row[0]) and not row[0].endswith('"', 1) for row in rows)
    return counted or (
        2 * words > len(rows)
        and 2 * sum("." in cell for cell in numbers) > len(numbers)
        and not any(row[1].count(".") > 1 for row in rows)
    )
