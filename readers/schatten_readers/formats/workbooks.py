"""Excel workbooks. The one sheet that holds a table becomes CSV, a row at a time."""

import csv
import io
import re
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

from schatten_readers.sample import RECORDS
from schatten_readers.source import BLOCK, require_within
from schatten_sketches.errors import InvalidInput, TooLarge, shown

MAX_SHARED = 1 << 28  # bytes of a workbook's parts other than its sheets, which are held whole
MAX_ROWS = 1 << 20  # as in Excel
MAX_SHEET = 1 << 30  # bytes of a sheet in Strict OOXML, which is copied
ASIAN_DATES = {*range(27, 37), *range(50, 59)}  # built-in formats, which a workbook uses without spelling them out
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/")


def require_small_parts(sizes: dict[str, int]) -> None:
    if sum(size for name, size in sizes.items() if "worksheets/" not in name) > MAX_SHARED:
        raise TooLarge(f"a workbook's texts and styles may take up to {MAX_SHARED:,} bytes: save the sheet as CSV")


def sheet_as_csv(file: Any) -> Iterator[bytes]:
    import openpyxl

    try:
        with _transitional(file) as usual:
            with warnings.catch_warnings(action="ignore"):  # of styles and extensions that it does not know
                book = openpyxl.load_workbook(usual, read_only=True, data_only=True, keep_links=False)
            styles = enumerate(book._cell_styles)  # openpyxl has no public way to add date formats
            book._date_formats = {*book._date_formats, *(n for n, style in styles if style.numFmtId in ASIAN_DATES)}
            for number, row in enumerate(_rows(_only_table(book.worksheets))):
                if number >= MAX_ROWS:
                    raise TooLarge(f"a sheet may have up to {MAX_ROWS:,} rows")
                line = io.StringIO()
                csv.writer(line, lineterminator="\n").writerow(row)
                yield line.getvalue().encode()
    except InvalidInput:
        raise
    except Exception as error:  # openpyxl has no error of its own for a damaged part
        raise InvalidInput(f"the workbook is damaged: {error}") from None


@contextmanager
def _transitional(file: Any) -> Iterator[Any]:
    """Yield the workbook, or a Transitional OOXML copy of one in Strict OOXML. They differ in their namespaces."""
    with zipfile.ZipFile(file) as strict, strict.open("xl/workbook.xml") as part:
        if not _STRICT.search(part.read(BLOCK)):
            yield file
            return
        with tempfile.TemporaryFile() as copy:
            with zipfile.ZipFile(copy, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as usual:
                for name in (name for name in strict.namelist() if name.endswith((".xml", ".rels"))):
                    with strict.open(name) as old, usual.open(name, "w", force_zip64=True) as new:
                        new.write(_STRICT.sub(rb"http://schemas.openxmlformats.org/\1/2006/", old.read(BLOCK)))
                        while block := old.read(BLOCK):
                            require_within(strict.getinfo(name).file_size, MAX_SHEET)
                            new.write(block)
            yield copy


def _rows(sheet: Any) -> Iterator[list[Any]]:
    """Return a sheet's rows, padded to the widest of the first few, since a row ends at its last filled cell."""
    sheet.reset_dimensions()  # the stated ones are often wrong, and rows past them would be dropped
    width = max(map(len, islice(sheet.values, RECORDS)), default=0)
    return ([*row, *[None] * (width - len(row))] for row in sheet.values)


def _only_table(sheets: list[Any]) -> Any:
    def filled(sheet: Any) -> list[list[Any]]:
        rows = ([cell for cell in row if cell is not None] for row in islice(_rows(sheet), RECORDS))
        return [row for row in rows if len(row) > 1]

    tables = [sheet for sheet in sheets if filled(sheet)]
    if len(tables) > 1:
        names = ", ".join(shown(sheet.title) for sheet in tables[:5])
        raise InvalidInput(f"the workbook has {len(tables)} sheets with tables ({names}): save the one as CSV")
    return (tables or sheets)[0]
