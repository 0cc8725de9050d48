"""Which mark separates the cells of a text table."""

import re
from collections import Counter

from schatten_readers.options import Options
from schatten_readers.sniff.names import names_both_keys
from schatten_readers.text import numerals
from schatten_readers.text.cells import SEPARATORS, SPACE, split

_MARKS = "".join(SEPARATORS[:-1])  # all but the space


def separator_of(first: list[str], last: list[str], options: Options) -> str:
    """Return the separator. The sample's last lines are surely data, so they decide; a header breaks a tie."""
    if options.separator and 2 * sum(len(split(line, options.separator)) > 1 for line in last) > len(last):
        return options.separator
    quoted = _between_quotes(last)
    if quoted:
        return quoted
    if options.text and _has_spaced_header(first[0], last):
        return SPACE
    scores = {
        separator: _score([split(line, separator) for line in last], separator, options.text)
        for separator in SEPARATORS
    }
    best = [separator for separator, score in scores.items() if score == max(scores.values())]
    if not (options.text and scores[best[0]][0]):
        return best[0]
    if not (_has_weights(last, best[0]) or _has_header(first, best[0])) and _has_weights(last, SPACE):
        _doubt(best[0], SPACE, options)
    return _among_equals(best, first, last, options) if best[1:] else best[0]


def _has_header(first: list[str], separator: str) -> bool:
    return any(names_both_keys(split(line, separator)) for line in first)


def _weights(last: list[str], separator: str) -> list[str]:
    return [cell for line in last for cell in split(line, separator)[2:3] if numerals.is_numeric(cell)]


def _has_weights(last: list[str], separator: str) -> bool:
    return 2 * len(_weights(last, separator)) > len(last)


def _doubt(chosen: str, other: str, options: Options) -> None:
    options.notes.warn(f"the lines were split at {chosen!r}: if it is {other!r}, add a header such as row{other}col")


def _has_spaced_header(line: str, last: list[str]) -> bool:
    if any(mark in line for mark in _MARKS):
        return False
    names = split(line, SPACE)
    if not names_both_keys(names):
        return False
    return 2 * sum(len(split(one, SPACE)) == len(names) for one in last) > len(last)


def _between_quotes(lines: list[str]) -> str | None:
    """Return the separator next to a quoted cell in most lines, or None. Separators within quotes do not count."""
    for separator in SEPARATORS if '"' in lines[-1] else ():
        mark = re.escape(separator)
        bare, padding = (f'[^" {_MARKS}]*+', "") if separator == SPACE else (f'[^"{mark}]*+', " *")
        cell = f'(?:{padding}"(?:[^"]|"")*+"{padding}|{bare})'
        line = re.compile(f"(?:{cell}{mark})++{cell}")
        if 2 * sum('"' in one and bool(line.fullmatch(one)) for one in lines) > len(lines):
            return separator
    return None


def _score(rows: list[list[str]], separator: str, text: bool) -> tuple[int, ...]:
    """Return a separator's sort key: first the count of lines of numbers, then the count of lines of equal width."""
    widths = Counter(len(cells) for cells in rows if len(cells) > 1)
    even = max(widths.values(), default=0)
    if text:  # keys may hold spaces
        return 2 * even > len(rows), separator != SPACE, even
    numbers = [sum(map(numerals.is_numeric, cells)) for cells in rows]
    lines = sum(count >= 2 for count in numbers)
    return lines, even, sum(numbers) if lines else 0


def _among_equals(separators: list[str], first: list[str], last: list[str], options: Options) -> str:
    """Choose among separators with equal scores, as when names hold a second one in every line.

    Warn if neither a header nor a weight decides.
    """

    def evidence(separator: str) -> tuple[int, ...]:
        has_header, weights = _has_header(first, separator), _weights(last, separator)
        is_prose = all(line.count(separator) == line.count(f"{separator} ") for line in last)
        digits = sum(map(len, weights))  # so that a decimal comma keeps its number whole
        return has_header, separator == "\t", len(weights), separator != "|", digits, not is_prose

    chosen, other, *_ = sorted(separators, key=evidence, reverse=True)
    if evidence(chosen)[:3] == evidence(other)[:3]:
        _doubt(chosen, other, options)
    return chosen
