"""Edge lists and tables in text."""

import re
from collections.abc import Iterator
from itertools import chain, groupby
from operator import itemgetter

from schatten_readers.decode.dense import Piece
from schatten_readers.options import Options
from schatten_readers.records import Records
from schatten_readers.sample import RECORDS
from schatten_readers.schema import key_of
from schatten_readers.skipping import bad_line
from schatten_readers.sniff.layout import Sniffed, sniff_text
from schatten_readers.source import Source
from schatten_readers.tables import Wanted, read_table
from schatten_readers.text import Chunk, after_last_line
from schatten_readers.text.cells import outside_quotes
from schatten_readers.text.containers import inner_chunks, inner_opening
from schatten_readers.text.numerals import Notation, decimal_mark
from schatten_readers.text.tables import TextTable
from schatten_sketches.errors import InvalidInput, Suggestion


def read_text_table(source: Source, options: Options) -> Iterator[Piece]:
    opening = inner_opening(source, options)
    if not (opening.startswith("#") and "#Fields:" in opening):
        return _read_chunks(inner_chunks(source, options, outside_quotes), options)
    sections = groupby(_by_fields(inner_chunks(source, options, after_last_line)), key=itemgetter(0))
    return (piece for _, section in sections for piece in _read_chunks(map(itemgetter(1), section), options))


def _by_fields(parts: Iterator[Chunk]) -> Iterator[tuple[bytes, Chunk]]:
    """Split a W3C log at each #Fields directive, and yield each section with its directive.

    The fields change when the server is reconfigured.
    """
    fields = b""
    for line, data, _ in parts:
        for section in filter(None, re.split(rb"(?m)^(?=#Fields:)", data) if b"#Fields:" in data else [data]):
            fields = section[: section.index(b"\n")] if section.startswith(b"#Fields:") else fields
            if fields or re.search(rb"(?m)^[^#\n]", section):  # skip the directives above the first #Fields
                yield fields, Chunk(line, section)
            line += section.count(b"\n")


def _read_chunks(rest: Iterator[Chunk], options: Options) -> Iterator[Piece]:
    above = None
    for chunk in rest:
        chunk = Chunk(above.first_line, above.data + chunk.data) if above else chunk
        sniffed = sniff_text(chunk, options)
        if sniffed:
            return _read_sniffed(sniffed, rest, options)
        above = chunk.after(max(chunk.data.count(b"\n") - RECORDS, 0))  # no data yet, but perhaps the header
    return iter(())


def _read_sniffed(sniffed: Sniffed, rest: Iterator[Chunk], options: Options) -> Iterator[Piece]:
    layout, sample = sniffed.layout, sniffed.sample
    key = key_of("decimal", layout.separator, layout.width, [column.name for column in sample.own if column.name])

    def fetch(wanted: Wanted) -> Iterator[Records]:
        amounts = [column.position for column, role in wanted.items() if role in ("delta", "value")]
        mark = options.decimal or options.schema.get(key)
        mark = mark or decimal_mark(cells[j] for cells in sniffed.rows for j in amounts)
        table = TextTable(layout, Notation(mark, True, doubts_point=layout.separator == ";"), wanted, options)
        count, skipped = 0, options.notes.skipped
        for chunk in chain([sniffed.data], rest):
            for records in table.records(chunk):
                count += len(records)
                yield records
        if table.notation.mark and layout.separator != "," and not options.decimal:
            options.schema.fix(key, table.notation.mark)
        _verify_counts(sniffed, {count, count + options.notes.skipped - skipped}, options)

    return read_table(sample, fetch, options)


def _verify_counts(sniffed: Sniffed, records: set[int], options: Options) -> None:
    """Check that what was read as counts fits the records, and that what was read as a record is no count."""
    counts, sample, line = sniffed.counts, sniffed.sample, sniffed.data.first_line
    if counts[1:] and not records & set(counts):
        spelled = " ".join(map(str, counts))
        cause = f"line {line - 1} ({spelled}) is neither a record nor the count of the {min(records):,} that follow"
        bad_line(InvalidInput(cause), options)
    elif len(sample.own) == 3 and options.is_file and not (sample.has_header or options.columns or options.select):
        rows, cols, deltas = (column.numbers or [0] for column in sample.own)
        is_bound = min(rows[0], cols[0]) > 0 and rows[0] >= max(rows) and cols[0] >= max(cols)
        if is_bound and deltas[0] > 2 and deltas[0] + 1 in records and options.header is None:
            raise InvalidInput(
                f"line {line} may be a record, or the size line of a Matrix Market file that has lost its banner",
                Suggestion({"header": True, "columns": "row,col,delta"}, "it gives the size"),
                Suggestion({"header": False}, "it is a record"),
            )
