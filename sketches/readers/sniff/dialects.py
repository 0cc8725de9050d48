"""Text tables that follow some tool's own conventions. Each becomes a plain table, line for line."""

import re
from collections.abc import Callable
from typing import NamedTuple

from sketches.readers.options import Options
from sketches.readers.text import numerals
from sketches.readers.text.cells import SPACE, is_filler

_KONECT = re.compile(r"%\s*(sym|asym|bip)\s+\S+\s*$")
_DOUBLE_COLONS = re.compile(r"[^\s,;:|]+(::[^\s,;:|]+)+\s*")
_ATTRIBUTES = re.compile(rb"(?<=[ \t,])\{('.*)?\}[ \t]*$", re.MULTILINE)
_WEIGHT = re.compile(rb"'weight': (?:np\.\w+\()?'?([^,)']+)")
LEAST_DIMENSION = 3  # of word vectors: a word and two numbers may be an update


class Dialect(NamedTuple):
    rewrite: Callable[[bytes], bytes] | None = None
    separator: str | None = None
    names: tuple[str, ...] | None = None
    """Of the columns, which then have no header."""
    undirected: bool = False
    bare: bool = False
    """Each line is a word and numbers, and a quote or a # is only a word."""
    doubt: str = ""


def dialect_of(lines: list[str], options: Options) -> Dialect:
    data = [line for line in lines if not is_filler(line, comments=True)][:30]
    if lines and lines[0].startswith("#separator ") and any(line.startswith("#fields\t") for line in lines):
        return Dialect(_from_zeek, "\t")
    if lines and (konect := _KONECT.match(lines[0])):
        return Dialect(names=("from", "to", "weight", "time"), undirected=konect[1] == "sym")
    if 2 * sum(bool(_DOUBLE_COLONS.fullmatch(line)) for line in data) > len(data):
        return Dialect(lambda text: text.replace(b"::", b"\t"), "\t")
    if data and all(_ATTRIBUTES.search(line.encode(errors="replace")) for line in data[:3]) and not options.columns:
        weighted = any("'weight'" in line for line in data) or all("{}" in line for line in data)
        doubt = "" if weighted else "no edge has an attribute 'weight', so each counts 1, whatever its others"
        return Dialect(_from_networkx, names=("source", "target", "weight"), doubt=doubt)
    if options.columns is None and options.layout != "updates" and _are_word_vectors(data):
        return Dialect(separator=SPACE, bare=True)
    return Dialect()


def _from_zeek(text: bytes) -> bytes:
    """Its header is one of several comments, and a quote is no more than a character."""
    if b"#" in text:
        text = re.sub(rb"(?m)^#(fields\t|.*)", b"", text)
    return text.replace(b'"', rb"\x22")


def _from_networkx(text: bytes) -> bytes:
    """Each edge ends in a dictionary of attributes."""
    return _ATTRIBUTES.sub(lambda found: weight[1] if (weight := _WEIGHT.search(found[1] or b"")) else b"1", text)


def _are_word_vectors(lines: list[str]) -> bool:
    """As GloVe and word2vec write them, the second after a line of counts."""
    rows = [line.rstrip(SPACE).split(SPACE) for line in lines[:6]]
    counted = len(rows) > 1 and len(rows[0]) == 2 and rows[0][0].isdigit() and rows[0][1] == str(len(rows[1]) - 1)
    if len(rows := rows[counted:]) < 2 - counted or min(map(len, rows)) <= LEAST_DIMENSION:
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
