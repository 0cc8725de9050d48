"""Counts at the top of a text table.

A line that could be an update is left out only if the rest confirms the counts.
"""

from collections import Counter
from itertools import takewhile
from typing import NamedTuple

from schatten_readers.decode.skipping import bad_line
from schatten_readers.options import Options
from schatten_readers.text.numerals import is_count
from schatten_sketches.errors import InvalidInput

MAX_COUNTS = 3  # counts: of rows, columns and entries


class Counts(NamedTuple):
    line: int
    numbers: list[int]
    lines: int
    """The number of lines that they take. It is 0 for a line that is read as an update, and only looks like counts."""
    width: int | None = None
    """The count of columns, if the numbers are the shape of a dense table."""

    def verify(self, records: int, options: Options) -> None:
        """Compare the counts with the number of records that were read, and report a warning or a bad line."""
        spelled, notes = " ".join(map(str, self.numbers)), options.notes
        if not self.lines:
            if self.numbers[-1] == records - 1:
                notes.warn(
                    f"line {self.line} ({spelled}) was read as an update, but looks like the size line of a Matrix "
                    "Market file that has lost its banner: if it is, put the banner back or remove the line"
                )
        elif {records, records + notes.skipped} & set(self.numbers) or len(self.numbers) == 1:
            notes.warn(f"the opening {spelled} was read as counts, and not as data")
        elif self.lines > 1:
            notes.warn(f"the opening {spelled} was read as counts, but {records:,} records follow it")
        else:
            cause = f"line {self.line} ({spelled}) is neither a record nor the count of the {records:,} that follow"
            bad_line(InvalidInput(cause), options)


def counts_above(table: list[list[str]], line: int, options: Options) -> Counts | None:
    rows = [[cell for cell in cells if cell] for cells in table]
    if len(rows) < 2 or not _are_counts(rows[0]):
        return None
    width = Counter(map(len, rows[MAX_COUNTS:] or rows[-1:])).most_common(1)[0][0]
    above = list(takewhile(lambda cells: len(cells) != width and _are_counts(cells), rows[:MAX_COUNTS]))
    if width < 2 or (len(above) > 1 and max(map(len, above)) > 1):
        return None
    numbers = [int(cell) for cells in above or rows[:1] for cell in cells]
    keys = [int(cell) for cells in rows[len(above) or 1 :] for cell in cells[:2] if is_count(cell)]
    bounded = max(keys, default=0) <= max(numbers[:2]) and min(numbers) > 0
    too_wide_for_updates = width > 3 or options.layout == "dense"
    if above and len(numbers) == 2 and numbers[1] in (width, width - 1) and too_wide_for_updates:
        return Counts(line, numbers, len(above), width=numbers[1])
    if above:
        return Counts(line, numbers, len(above)) if len(above[0]) == 1 or bounded else None
    return Counts(line, numbers, 0) if bounded and keys and numbers[-1] > 2 else None


def _are_counts(cells: list[str]) -> bool:
    return 0 < len(cells) <= MAX_COUNTS and all(map(is_count, cells))
