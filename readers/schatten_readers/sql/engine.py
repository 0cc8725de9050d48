"""Evaluates `where` and `select` on a batch of records.

A field of text has no type of its own, and a type that a batch suggested would make the result depend on the batches.
So each use of such a field decides: it is a number where it is computed with or compared with one, and else text. The
records are grouped by what their cells can be, and each group has its own query.
"""

import copy
from functools import lru_cache
from itertools import combinations, islice
from typing import Any, NamedTuple

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from schatten_readers.records import TEXT, is_text
from schatten_readers.sql.calls import Evaluation, Outcome
from schatten_readers.sql.syntax import Node, as_sql, cause_of, database, expressions_of, operands
from schatten_readers.text import numerals
from schatten_readers.text.numerals import Notation
from schatten_sketches.errors import InvalidExpression, shown

MAX_CHOICES = 64  # ways of typing the operands of one operator or function that are tried

_NUMERALS = {"BIGINT": r"[+-]?[0-9]{1,18}", "HUGEINT": r"[+-]?[0-9]{1,38}", "DOUBLE": numerals.PLAIN_NUMERAL}
_TYPES = (*_NUMERALS, None)
_NUMBER_TYPES = (
    "INTEGER",
    "BIGINT",
    "HUGEINT",
    "DOUBLE",
    "FLOAT",
    "DECIMAL",
    "SMALLINT",
    "TINYINT",
    "UBIGINT",
    "UINTEGER",
)
_COMPARING = ("COMPARISON", "BETWEEN", "COMPARE_IN", "COMPARE_NOT_IN", "greatest", "least", "nullif")
_OF_NULL = ("OPERATOR_IS_NULL", "OPERATOR_IS_NOT_NULL", "OPERATOR_COALESCE", "OPERATOR_CAST")
_OF_EQUALITY = ("COMPARE_EQUAL", "COMPARE_NOTEQUAL", "COMPARE_DISTINCT_FROM", "COMPARE_NOT_DISTINCT_FROM")

Types = tuple[tuple[int, str], ...]
"""The fields of text that can be read as numbers in a group of records, each with its type as a number."""


class _Query(NamedTuple):
    source: str
    condition: str
    selected: dict[str, str]
    numeric: frozenset[int]
    """The fields that it uses as numbers."""


def evaluate(evaluation: Evaluation) -> Outcome:
    where, select, table, notation, blanks = evaluation
    texts = [int(name) for name in table.column_names[:-1] if is_text(table[name])]
    for field in texts:
        text = table[str(field)]
        table = table.append_column(
            f"value {field}", pc.if_else(pc.is_in(text, pa.array(blanks, text.type)), None, text)
        )
    schema = table.schema
    numeric = sorted(_query(where, select, schema, tuple((field, "BIGINT") for field in texts)).numeric)

    groups = np.zeros((len(table), len(numeric)), np.int8)
    for position, field in enumerate(numeric):
        plain = _in_plain_notation(table[f"value {field}"].combine_chunks(), notation)
        groups[:, position] = _types_of(plain)
        table = table.append_column(f"plain {field}", plain)
    distinct, group_of = np.unique(groups, axis=0, return_inverse=True) if groups.any() else (groups[:1], None)

    results, failures = [], list[tuple[int, str]]()
    has_failed = np.zeros(len(table), bool)
    for group, codes in enumerate(distinct):
        own = table if group_of is None else table.filter(group_of.ravel() == group)
        types = tuple((field, kind) for field, code in zip(numeric, codes, strict=True) if (kind := _TYPES[code]))
        try:
            result, failed, cause = _run(_query(where, select, schema, types), own)
            results.append(result)
        except InvalidExpression:
            words = [field for field in numeric if field not in dict(types)]
            if not words:
                raise
            name = list(expressions_of(where, select).fields)[words[0]]
            failed = own["number"].to_numpy()
            cause = f"{shown(name)} is used as a number, but is {shown(own[str(words[0])][0].as_py())}"
        has_failed[failed] = True
        failures += [(failed[0], cause)] if len(failed) else []
    kept, columns = _in_order(results, list(expressions_of(where, select).selected))
    return Outcome(kept, columns, has_failed, min(failures, default=(0, ""))[1])


def _in_plain_notation(texts: Any, notation: Notation) -> Any:
    def plain(text: str) -> str:
        number = numerals.parse(text, notation)
        return "?" if number is None else repr(number)

    usual = numerals.PLAIN_NUMERAL if notation.takes_points else _NUMERALS["HUGEINT"]
    if pc.all(pc.match_substring_regex(texts, f"^(?:{usual})$")).as_py():
        return texts
    encoded = pc.dictionary_encode(texts)
    return pa.array(map(plain, encoded.dictionary.to_pylist()), TEXT).take(encoded.indices)


def _types_of(plain: Any) -> Any:
    """Return the position in `_TYPES` of the narrowest type for each cell. NULL fits any."""
    codes = np.zeros(len(plain), np.int8)
    for pattern in _NUMERALS.values():
        is_wider = ~np.asarray(pc.match_substring_regex(plain, f"^(?:{pattern})$").fill_null(True))
        if not is_wider.any():
            break
        codes += is_wider
    return codes


@lru_cache(maxsize=1024)
def _query(where: str | None, select: str | None, schema: Any, types: Types) -> _Query:
    expressions, numeric = copy.deepcopy(expressions_of(where, select)), set[int]()
    for node in filter(None, (expressions.where, *expressions.selected.values())):
        _blank_as_null(node, schema.names)
    empty = schema.empty_table()
    for field, _ in types:
        empty = empty.append_column(f"plain {field}", pa.array([], TEXT))
    database().register("records", empty)

    def source(fields: Any) -> str:
        casts = (f', "plain {field}"::{kind} AS "number {field}"' for field, kind in types if field in fields)
        return f"(SELECT *{''.join(casts)} FROM records)"

    def type_of(node: Node) -> str:
        return str(database().sql(f"SELECT {as_sql(node)} FROM {source(dict(types))}").types[0])

    def sql_of(node: Node, option: str) -> str:
        try:
            numeric.update(_choose_types(node, dict(types), type_of))
            kind = type_of(node)
        except duckdb.Error as error:
            hint = "A field of text may need a cast, such as ts::timestamp or tags::varchar[]"
            raise InvalidExpression(f"{option} does not fit the fields: {cause_of(error)}. {hint}") from None
        if option == "where" and kind not in ("BOOLEAN", '"NULL"') and "field" not in node:
            raise InvalidExpression(f"where must be true or false, as status >= 400 is, but it gives {kind}")
        return as_sql(node)

    condition = sql_of(expressions.where, "where") if expressions.where else "true"
    selected = {role: sql_of(node, "select") for role, node in expressions.selected.items()}
    return _Query(source(numeric), condition, selected, frozenset(numeric))


def _blank_as_null(node: Node, columns: list[str]) -> None:
    """Have a field of text with no value be NULL where that is asked, or it is cast. Elsewhere it stays as it is."""
    for operand in operands(node):
        _blank_as_null(operand, columns)
        if node["type"] in _OF_NULL and f"value {operand.get('field')}" in columns:
            operand["column_names"] = [f"value {operand['field']}"]


def _choose_types(node: Node, types: dict[int, str], type_of: Any) -> set[int]:
    """Make each use of a field in an expression text or a number, from the leaves up. Return the fields of the latter.

    DuckDB's binder says what each operator and function takes.
    """
    below = list(operands(node))
    numeric = {field for operand in below for field in _choose_types(operand, types, type_of)}
    open_ = [operand for operand in below if operand.get("field") in types]
    as_text = [operand["column_names"] for operand in open_]
    choices = [chosen for size in range(len(open_) + 1) for chosen in islice(combinations(open_, size), MAX_CHOICES)]
    if open_ and _compares_numbers(node, [one for one in below if one.get("field") not in types], type_of):
        choices.insert(0, tuple(open_))
    for chosen in [*choices[: MAX_CHOICES if open_ else 0], tuple(open_), ()]:
        for operand, name in zip(open_, as_text, strict=True):
            is_number = any(operand is one for one in chosen)
            operand["column_names"] = [f"number {operand['field']}"] if is_number else name
        if not open_ or _binds(node, type_of):
            return numeric | {operand["field"] for operand in chosen}
    return numeric


def _binds(node: Node, type_of: Any) -> str | None:
    """Return an expression's type, or None if it has none, as with a variable of a lambda that lies around it."""
    try:
        return type_of(node)
    except duckdb.Error:
        return None


def _compares_numbers(node: Node, others: list[Node], type_of: Any) -> bool:
    """Say whether a comparison is one of numbers. As text it would bind too, but put 10 before 9."""
    if not {node["class"], node["type"], node.get("function_name")} & set(_COMPARING):
        return False
    if not others:
        return node["type"] not in _OF_EQUALITY
    return any((_binds(other, type_of) or "").startswith(_NUMBER_TYPES) for other in others)


def _run(query: _Query, records: Any) -> tuple[Any, Any, str]:
    """Return the results, the numbers of the records for which there is none, and the first one's error."""
    values = ", ".join(f'"{role}" := {sql}' for role, sql in query.selected.items()) or "nothing := 0"
    passes, gives = f"({query.condition})::BOOLEAN IS TRUE", f"struct_pack({values})"
    database().register("records", records)
    try:
        result = (
            database()
            .sql(
                f"""SELECT number, CASE WHEN passes THEN TRY({gives}) END AS gives
                FROM (SELECT *, TRY({passes}) AS passes FROM {query.source}) WHERE passes IS NOT FALSE"""
            )
            .to_arrow_table()
        )
        failed, cause = result["number"].filter(result["gives"].is_null()).to_numpy(), ""
        if len(failed):
            _require_sound(query, records.schema)
            database().register("records", records.filter(pc.equal(records["number"], failed[0])))
            try:
                database().sql(f"SELECT {gives} FROM {query.source} WHERE {passes}").to_arrow_table()
            except (duckdb.Error, OSError) as error:
                cause = cause_of(error)
        return result.drop_null(), failed, f"where or select fails: {cause}"
    except (duckdb.Error, OSError) as error:
        raise InvalidExpression(f"where or select cannot be evaluated: {cause_of(error)}") from None
    finally:
        database().unregister("records")


def _require_sound(query: _Query, schema: Any) -> None:
    """Evaluate a query on a record with no values. If even that fails, as with a bad pattern, no record is at fault."""
    database().register("records", pa.table([pa.nulls(1, field.type) for field in schema], schema=schema))
    expressions = ", ".join([query.condition, *query.selected.values()])
    database().sql(f"SELECT {expressions} FROM {query.source}").to_arrow_table()


def _in_order(results: list[Any], roles: list[str]) -> tuple[Any, dict[str, Any]]:
    """Join the results of the groups, whose types may differ, in the order of the records."""
    numbers = np.concatenate([np.empty(0, np.int64), *(result["number"].to_numpy() for result in results)])
    order, columns = np.argsort(numbers, kind="stable"), {}
    for role in roles:
        parts = [pc.struct_field(result["gives"], role).combine_chunks() for result in results] or [pa.nulls(0)]
        if len({part.type for part in parts}) > 1:
            is_number = role == "delta" and not any(map(is_text, parts))
            parts = [part.cast(pa.float64() if is_number else TEXT, safe=False) for part in parts]
        columns[role] = pa.concat_arrays(parts).take(order)
    return numbers[order], columns
