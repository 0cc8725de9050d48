"""Debezium's change events. Each becomes the rows that it takes back and adds, as in Debezium's unwrapped form."""

from collections.abc import Sequence
from itertools import takewhile
from typing import Any

from schatten_readers.options import Options
from schatten_readers.records import Place
from schatten_readers.skipping import bad_line
from schatten_readers.sniff.names import is_the_size, role_of
from schatten_sketches.errors import InvalidInput

DELETED, TIME = "__deleted", "__source_ts_ms"

_FOR_OLD_ROWS = {
    "postgresql": "run ALTER TABLE … REPLICA IDENTITY FULL",
    "mysql": "set binlog_row_image=FULL",
    "mariadb": "set binlog_row_image=FULL",
    "oracle": "run ALTER TABLE … ADD SUPPLEMENTAL LOG DATA (ALL) COLUMNS",
}
_FOR_ANY = "have the database log whole old rows, as REPLICA IDENTITY FULL does in PostgreSQL"


def is_change(record: dict[Any, Any]) -> bool:
    """Say whether a record is a change event, or is wrapped with its schema by Kafka Connect."""
    return DELETED in record or "__op" in record or _is_envelope(record) or _has_schema(record)


def _is_envelope(record: dict[Any, Any]) -> bool:
    if record.get("op") not in ("c", "r", "u", "d", "t", "m"):
        return False
    rows, source = [record.get("before"), record.get("after")], record.get("source")
    has_rows = any(isinstance(row, dict) for row in rows) and all(isinstance(row, dict | None) for row in rows)
    return has_rows or (isinstance(source, dict) and "connector" in source)


def _has_schema(record: dict[Any, Any]) -> bool:
    return len(record) == 2 and "schema" in record and "payload" in record


def rows_of(items: Sequence[Any], place: Place, options: Options) -> tuple[list[Any], Place]:
    """Return the items with each change event replaced by its rows, and the place of each. Tombstones are dropped."""
    has_changes = any(isinstance(item, dict) and is_change(item) for item in items)
    if not has_changes and any(item is not None for item in items):  # a tombstone may come alone
        return list(items), place
    rows, origins = [], list[tuple[int, str]]()
    for i, item in enumerate(items):
        item = item["payload"] if isinstance(item, dict) and _has_schema(item) else item
        try:
            own = _rows_of_event(item) if isinstance(item, dict) else [(item, "")] * (item is not None)
        except InvalidInput as error:
            bad_line(error.at(place(i)), options, may_suggest=False)  # skipping one leaves the sum wrong
        else:
            rows += [row for row, _ in own]
            origins += [(i, remark) for _, remark in own]
    return rows, lambda i: place(origins[i][0]) + origins[i][1]


def _rows_of_event(event: dict[Any, Any]) -> list[tuple[Any, str]]:
    """Return an event's rows, each with a remark for the message of any error in it."""
    if not _is_envelope(event):
        is_deleted = str(event.get(DELETED)).lower() == "true" or event.get("__op") == "d"
        return [(event, f", a deleted row (if it lacks its values, {_FOR_ANY})" * is_deleted)]
    operation, before, after = event["op"], event.get("before"), event.get("after")
    source = event["source"] if isinstance(event.get("source"), dict) else {}
    connector, time = str(source.get("connector")), source.get("ts_ms") or event.get("ts_ms")
    advice = _FOR_OLD_ROWS.get(connector, _FOR_ANY)
    if operation == "m":  # a message, which changes no table
        return []
    if operation == "t":
        raise InvalidInput("the table was truncated, and the event has no rows to take back: start a new matrix")
    if operation != "d" and not isinstance(after, dict):
        raise InvalidInput("this change event has no row as an object in `after`")
    if operation in "ud" and (
        not isinstance(before, dict) or ((connector, operation) == ("postgresql", "d") and _is_only_a_key(before))
    ):
        raise InvalidInput(f"this change has no old row to take back: {advice}")
    rows = [(before, True, f", the old row (if it lacks its values, {advice})")] * (operation in "ud")
    rows += [(after, False, "")] * (operation != "d")
    return [({**row, DELETED: is_old, **({TIME: time} if time else {})}, remark) for row, is_old, remark in rows]  # type: ignore[dict-item]


def _is_only_a_key(row: dict[Any, Any]) -> bool:
    """By default PostgreSQL logs just the key, and Debezium fills each other column with null, 0 or empty text."""
    fillers = list(takewhile(lambda name: not row[name], reversed(row)))
    has_no_weight = any(role_of(str(name)) == "delta" or is_the_size(str(name)) for name in fillers)
    return has_no_weight or len(fillers) >= len(row) - 1 > 1
