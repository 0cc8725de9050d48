"""The syntax trees of `where` and `select`, as DuckDB's parser gives them, and what they may contain."""

import json
import re
from collections.abc import Iterator
from functools import cache, lru_cache
from typing import Any, NamedTuple

import duckdb

from schatten_readers.options import ROLES
from schatten_sketches.errors import InvalidExpression, printable, shown

Node = dict[str, Any]

_SETTINGS: dict[str, Any] = {
    "enable_external_access": False,
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "temp_directory": "",
    "threads": 1,
}
_OF_ONE_RECORD = {"COLUMN_REF", "CONSTANT", "FUNCTION", "OPERATOR", "COMPARISON", "CONJUNCTION", "BETWEEN", "CASE"}
_OF_ONE_RECORD |= {"CAST", "COLLATE", "LAMBDA", "TYPE"}
_EXAMPLES = {"where": "one condition, such as status >= 400", "select": "a list such as src as row, dst as col"}


class Expressions(NamedTuple):
    where: Node | None
    selected: dict[str, Node]
    fields: dict[str, str]
    """The fields by name, each with the last option that uses it. In the trees, the i-th field is the column i."""


@cache
def database() -> duckdb.DuckDBPyConnection:
    connection = duckdb.connect(config=_SETTINGS)
    connection.execute("SET TimeZone = 'UTC'; SET python_enable_replacements = false; SET lock_configuration = true")
    return connection


def _value(query: str, parameter: str) -> Any:
    return database().execute(query, [parameter]).fetchall()[0][0]


def _statement(text: str) -> Node:
    return json.loads(_value("SELECT json_serialize_sql(?)", f"SELECT {text}"))


def _select_list(text: str, option: str) -> list[Node]:
    found, template = _statement(text), _statement("1")["statements"][0]["node"]
    if found["error"]:
        raise InvalidExpression(printable(f"{option} must be {_EXAMPLES[option]}: {found['error_message'][:200]}"))
    node = found["statements"][0]["node"]
    others = [
        name for name in template if name not in ("select_list", "from_table") and node.get(name) != template[name]
    ]
    if others or found["statements"][1:] or node["from_table"]["type"] != template["from_table"]["type"]:
        raise InvalidExpression(f"{option} must be {_EXAMPLES[option]}, and no more of a query")
    return node["select_list"]


def as_sql(node: Node) -> str:
    statement = _statement("1")
    statement["statements"][0]["node"]["select_list"] = [node | {"alias": ""}]
    return _value("SELECT json_deserialize_sql(?)", json.dumps(statement)).removeprefix("SELECT ")


def operands(node: Any) -> Iterator[Node]:
    """Yield the expressions directly below one."""
    for value in node.values() if isinstance(node, dict) else node if isinstance(node, list) else ():
        yield from [value] if isinstance(value, dict) and "class" in value else operands(value)


@lru_cache(maxsize=256)
def expressions_of(where: str | None, select: str | None) -> Expressions:
    try:
        return _expressions_of(where, select)
    except RecursionError:
        raise InvalidExpression("where or select is nested too deeply") from None
    except (duckdb.Error, UnicodeError) as error:
        raise InvalidExpression(f"where or select cannot be parsed: {cause_of(error)}") from None


def _expressions_of(where: str | None, select: str | None) -> Expressions:
    conditions = _select_list(where, "where") if where else []
    if conditions[1:] or (conditions and conditions[0]["alias"]):
        raise InvalidExpression(f"where must be {_EXAMPLES['where']}: join several with and")
    items = _select_list(select, "select") if select else []
    roles = [(item["alias"] or item.get("column_names", [""])[-1]).lower() for item in items]
    fields: dict[str, str] = {}
    for option, nodes in (("where", conditions), ("select", items)):
        for node in nodes:
            _number_fields(node, option, fields, set())
    if items and not ({"row", "col"} <= set(roles) <= set(ROLES) and len(set(roles)) == len(roles)):
        raise InvalidExpression(
            f"select must name row and col, and at most one delta and one time, in {_EXAMPLES['select']}"
        )
    return Expressions(next(iter(conditions), None), dict(zip(roles, items, strict=True)), fields)


def _number_fields(node: Node, option: str, fields: dict[str, str], variables: set[str]) -> None:
    """Check an expression, add its fields to `fields`, and put their numbers in place of their names."""
    _require_one_record(node, option)
    if node["class"] == "COLUMN_REF" and node["column_names"][0] not in variables:
        name = ".".join(node["column_names"])
        fields[name] = option
        node["field"] = list(fields).index(name)
        node["column_names"] = [str(node["field"])]
    if node["class"] == "LAMBDA" and node.get("syntax_type") != "SINGLE_ARROW":  # a -> b is a path in JSON
        parameters = [node["lhs"], *operands(node["lhs"])]
        variables = variables | {one["column_names"][0] for one in parameters if "column_names" in one}
    for operand in operands(node):
        _number_fields(operand, option, fields, variables)


def _require_one_record(node: Node, option: str) -> None:
    if node["class"] not in _OF_ONE_RECORD:
        raise InvalidExpression(f"{option} sees one record at a time, so it cannot have a {node['class'].lower()}")
    if node["class"] == "FUNCTION" and not _depends_only_on_arguments(node["function_name"].lower()):
        name = shown(node["function_name"])
        if node["function_name"].lower() not in _functions():
            raise InvalidExpression(f"{option} calls {name}, which is not a function of DuckDB")
        raise InvalidExpression(f"{option} sees only the fields of one record, so it cannot call {name}")


@cache
def _functions() -> dict[str, tuple[bool, list[str]]]:
    """For each function, return whether some form of it is scalar and repeatable, and its definitions as a macro."""
    listed = database().execute(
        """SELECT function_name, bool_or(function_type = 'scalar' AND stability = 'CONSISTENT'),
                  list(macro_definition) FILTER (function_type = 'macro') FROM duckdb_functions() GROUP BY ALL"""
    )
    return {name: (bool(is_pure), macros or []) for name, is_pure, macros in listed.fetchall()}


@cache
def _depends_only_on_arguments(name: str) -> bool:
    def is_pure(node: Node) -> bool:
        called = node.get("function_name", name).lower()
        is_allowed = node["class"] in _OF_ONE_RECORD and (called == name or _depends_only_on_arguments(called))
        return is_allowed and all(map(is_pure, operands(node)))

    is_scalar, macros = _functions().get(name, (False, []))
    if re.search("serialize|^current_|^pg_|^ago$", name):  # these read the catalog, the settings or the clock
        return False
    return is_scalar or (bool(macros) and all(is_pure(_select_list(macro, "select")[0]) for macro in macros))


def cause_of(error: Exception) -> str:
    """Return the first line of DuckDB's message, without its class."""
    line = str(error).partition("\n")[0].partition("You might need")[0]
    return printable(re.sub(r"^[\w ]+ Error: | when casting from source column.*", "", line)[:300].strip(" ."))
