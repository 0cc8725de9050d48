"""Each form of table is inferred once. Its roles are then kept in the schema, and later batches follow them."""

import json
from collections.abc import Callable
from dataclasses import replace

from schatten_readers.options import ROLES, Options
from schatten_readers.reading import Reading
from schatten_readers.sample import Column, Sample
from schatten_readers.schema import key_of
from schatten_readers.sniff import names
from schatten_sketches.errors import InvalidInput

WIDEST = 256  # columns. A wider table can only be a matrix or have named columns, so there is nothing to store


def key_of_fields(fields_of: str, options: Options) -> str:
    return key_of(fields_of, options.time is None, *filter(None, [options.layout]))


def _key(sample: Sample, options: Options) -> str | None:
    """Return the key of a table's form, or None if its reading cannot depend on its values."""
    if sample.fields_of:
        return key_of_fields(sample.fields_of, options) if options.columns is None else None
    header = [(column.position, column.name) for column in sample.own if column.name]
    is_spelled_out = bool(header) and all(name in ROLES for _, name in header)
    if is_spelled_out or sample.width > WIDEST or (sample.ordered and options.layout == "updates"):
        return None
    return key_of(sample.width, header, sample.ordered, options.columns, options.layout, options.time is None)


def once(sample: Sample, options: Options, infer: Callable[[Sample, Options], Reading]) -> Reading:
    """Return the reading that the schema has for this form of table, or else infer one and add it."""
    key = _key(sample, options) if options.stream else None
    stored = _recalled(key, sample, options)
    if key and stored and sample.fields_of and stored.roles[0][1] not in sample.columns:
        keys = sorted(column.name for column in sample.own if names.role_of(column.name) or names.end_of(column.name))
        if names.names_both_keys(keys):  # these are another sender's records, and no strays
            key = key_of(key, keys)
            stored = _recalled(key, sample, options)
    if stored and not (sample.fields_of or (sample.has_header and options.reads_times)):  # it can gain nothing
        return stored
    try:
        now = infer(sample, options)
    except InvalidInput:
        if not stored or _has_a_new_weight(stored, sample):
            raise
        return stored
    if key and not stored:
        options.schema.fix(key, _to_json(now, sample))
    return _completed(stored, now, sample) if stored else now


def _has_a_new_weight(stored: Reading, sample: Sample) -> bool:
    if not sample.fields_of or sample.log or stored.is_dense or stored.column("delta") in sample.columns:
        return False
    has_keys = stored.column("row") in sample.columns
    return has_keys and any(names.role_of(column.name) == "delta" and column.is_numeric for column in sample.own)


def _completed(stored: Reading, now: Reading, sample: Sample) -> Reading:
    """Return the stored reading, with any named column that its first batch lacked, or that this one has instead."""
    if stored.is_dense != now.is_dense:
        return stored
    present = [(role, column) for role, column in stored.roles if column in sample.columns]
    filled, used = {role for role, _ in present}, {column for _, column in present}
    gained = {
        role: column
        for role, column in now.roles
        if role not in (*filled, "row", "col") and column.name and column not in used
        if (role != "delta" or names.role_of(column.name) == "delta" or (sample.fields_of and not stored.is_log))
        and not (role == "time" and now.time_by_looks)
    }
    roles = [*((role, column) for role, column in stored.roles if role not in gained), *gained.items()]
    return replace(stored, roles=roles)


def _to_json(reading: Reading, sample: Sample) -> str:
    stored = {
        "uses": {column.position: role for role, column in reading.roles},
        "names": [column.name for _, column in reading.roles] if sample.fields_of else None,
        "absent": ["-"] * reading.has_dashes,
        "time_by_looks": reading.time_by_looks,
        "is_log": bool(sample.log),
    }
    return json.dumps(stored)


def _recalled(key: str | None, sample: Sample, options: Options) -> Reading | None:
    text = key and options.schema.get(key)
    if not text:
        return None
    stored, at = json.loads(text), {column.position: column for column in sample.columns}
    if sample.fields_of:
        columns = [sample.named(name, "the stored reading") for name in stored["names"]]
    else:
        columns = [at.get(int(position)) or Column(int(position), "", list) for position in stored["uses"]]
    roles = list(zip(stored["uses"].values(), columns, strict=True))
    return Reading(
        roles,
        has_dashes=bool(stored["absent"]),
        time_by_looks=stored["time_by_looks"],
        is_log=stored.get("is_log", True),
    )
