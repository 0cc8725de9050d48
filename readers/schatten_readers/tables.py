"""The one way from a table, in any format, to pieces of the matrix."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import pyarrow as pa

from schatten_readers import sql
from schatten_readers.decode.columns import decode
from schatten_readers.decode.dense import Piece
from schatten_readers.options import Options
from schatten_readers.records import FIELD, TEXT, Records
from schatten_readers.sample import Column, Sample
from schatten_readers.sniff.folders import with_folders
from schatten_readers.sniff.table import sniff
from schatten_sketches.errors import InvalidInput

Wanted = dict[Column, str]
"""Columns, each with the role that says which type suits it."""
Fetch = Callable[[Wanted], Iterable[Records]]
"""Yields all of a table's records, with these columns in this order."""


def read_table(sample: Sample, fetch: Fetch, options: Options) -> Iterator[Piece]:
    # 1. Decide what each column is for, unless the options or the stream's schema have done so.
    sample = with_folders(sample, options)
    fields = sql.fields_in(sample, options)
    reading = sniff(sample, options)

    # 2. Fetch only the columns that are used. Those that `select` computes are not the table's.
    selected = sql.parsed(options.where, options.select).roles
    roles = [(role, column) for role, column in reading.roles if role not in selected]
    wanted = {column: role for role, column in roles} | dict.fromkeys(fields.values(), FIELD)
    own = {column: role for column, role in wanted.items() if not column.folder}
    if wanted and not own:
        raise InvalidInput("the folders' names give every column of an update, and the file none: keep one in the file")
    used = [*roles, *((FIELD, column) for column in fields.values())]

    for fetched in filter(len, fetch(own or {sample.columns[0]: FIELD})):
        at = dict(zip(own, fetched.columns, strict=False))
        columns = [_of_folder(role, column, len(fetched)) if column.folder else at[column] for role, column in used]
        records = replace(fetched, columns=columns or fetched.columns)

        # 3. Apply `where` and `select`, and 4. check each record and convert it.
        if options.has_expressions:
            records = sql.applied(records, len(roles), list(fields), reading, options)
        yield from decode(records, reading, options)


def _of_folder(role: str, column: Column, count: int) -> object:
    assert column.folder
    text, as_time = column.folder
    try:
        return pa.repeat(pa.scalar(as_time if role in ("time", "clock") else text, TEXT), count)
    except UnicodeError:
        raise InvalidInput(f"in the folder's name, {column} is not UTF-8") from None
