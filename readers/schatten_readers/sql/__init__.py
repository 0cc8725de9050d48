"""`where` and `select`. DuckDB evaluates them in a child process, which is killed if it passes a limit.

DuckDB's own limit on memory does not cover a function such as `repeat`, and it cannot be interrupted within one.
"""

import json
import queue
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pyarrow as pa

from schatten_readers.options import Options
from schatten_readers.reading import Reading
from schatten_readers.records import TEXT, Records, is_arrow, is_text
from schatten_readers.sample import Column, Sample
from schatten_readers.sql.calls import Evaluation, Outcome, Parsed
from schatten_sketches.arrays import Bytes
from schatten_sketches.errors import InvalidExpression, InvalidInput, Unavailable
from schatten_sketches.process import ChildProcess

MEMORY = 1 << 30  # bytes that the process may take
SECONDS = 10.0  # of processor time, for one batch of records

_idle: queue.LifoQueue[ChildProcess] = queue.LifoQueue()  # there are as many processes as threads that ever need one


def _parse(where: str | None, select: str | None, _: object) -> Parsed:
    from schatten_readers.sql.syntax import expressions_of  # only the child process imports DuckDB

    expressions = expressions_of(where, select)
    return Parsed(expressions.fields, tuple(expressions.selected))


def _evaluate(evaluation: Evaluation, _: object) -> Outcome:
    from schatten_readers.sql.engine import evaluate

    return evaluate(evaluation)


def _call(function: Callable[[Sequence[Bytes]], Any]) -> Any:
    try:
        process = _idle.get_nowait()
    except queue.Empty:
        process = ChildProcess(threads=1)
    try:
        return process.call(function, [], MEMORY, SECONDS)
    except MemoryError:
        raise InvalidExpression(f"where and select take more than their limit of {MEMORY >> 20:,} MiB") from None
    except TimeoutError:
        raise InvalidExpression(f"where and select take more than their limit of {SECONDS:g} s for a batch") from None
    except OSError as error:
        raise Unavailable(f"the process for where and select failed ({error}): try again shortly") from None
    finally:
        _idle.put(process)


@lru_cache(maxsize=256)
def parsed(where: str | None, select: str | None) -> Parsed:
    """Return what the expressions use and give. Raise `InvalidExpression` if they could fit no table."""
    return _call(partial(_parse, where, select)) if where or select else Parsed()


def fields_in(sample: Sample, options: Options) -> dict[str, Column]:
    """Return the columns that the expressions use, by the names that they have there."""
    found: dict[str, Column] = {}
    for name, option in parsed(options.where, options.select).fields.items():
        try:
            found[name] = sample.named(name, option)
        except InvalidInput as error:
            raise InvalidExpression(f"{error.cause}. Text stands in single quotes, and an odd name in double") from None
    return found


def applied(records: Records, kept: int, fields: list[str], reading: Reading, options: Options) -> Records:
    """Return the records that meet `where`, with a column for each of the reading's roles.

    The records have `kept` columns for the roles that `select` does not give, and then one for each of the `fields`.
    """
    inputs = [_for_sql(column) for column in records.columns[kept:]][: len(fields)]
    for name, column in zip(fields, inputs, strict=True):
        options.notes.see_field(name, column.null_count < len(column))
    table = pa.table([*inputs, np.arange(len(records))], names=[*map(str, range(len(inputs))), "number"])
    evaluation = Evaluation(options.where, options.select, table, records.notation, ("", *"-" * reading.has_dashes))
    outcome: Outcome = _call(partial(_evaluate, evaluation))
    records.without_bad(outcome.has_failed, lambda _: InvalidInput(outcome.first_failure), options)
    options.notes.filtered += len(records) - len(outcome.kept) - int(outcome.has_failed.sum())

    records = replace(records, columns=records.columns[:kept]).taken(outcome.kept)
    if not options.select:
        return records
    selected = [
        _as_role(outcome.columns[role], role, reading, options) for role, _ in reading.roles if role in outcome.columns
    ]
    return replace(records, columns=selected + records.columns)


def _for_sql(column: Any) -> Any:
    """Return a column as an Arrow array. Values that came with no type become text, as JSON writes them."""
    try:
        if isinstance(column, list):
            return pa.array(map(_spelled, column), TEXT)
        return column if is_arrow(column) else pa.array(column)
    except (pa.ArrowException, OverflowError, UnicodeError) as error:
        raise InvalidInput(f"a field that where or select uses cannot be read: {error}") from None


def _spelled(value: Any) -> str | None:
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return str(int(value))
    if isinstance(value, bool | list | dict):
        return json.dumps(value, default=str)
    return None if value is None else str(value)


def _as_role(column: Any, role: str, reading: Reading, options: Options) -> Any:
    is_key = role in ("row", "col")
    if pa.types.is_nested(column.type):
        raise InvalidExpression(f"select gives {role} as a list or a struct, but it must be one value")
    if (is_key and options.text) or pa.types.is_decimal(column.type) or pa.types.is_null(column.type):
        column = column.cast(pa.float64() if role == "delta" else TEXT)
    if reading.has_dashes and role != "time" and column.null_count:  # NULL came from a dash, and means the same
        return column.fill_null("-") if is_text(column) else column if is_key else column.fill_null(0)
    return column
