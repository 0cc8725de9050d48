"""The readings that a table allows, as options that would give them, the likeliest first."""

from sketches.errors import Cure
from sketches.readers.options import Options
from sketches.readers.reading import names, roles
from sketches.readers.reading.sample import Column, Sample

NAMES = Cure({"keys": "text"}, "most keys are names")
SKIP = Cure({"skip_bad_lines": True}, "leaves out the lines that cannot be read")
DENSE = Cure({"layout": "dense"}, "the table is the matrix itself")

MOST_WEIGHTS = 3
BY_POSITION = 6  # columns, up to which a cure lists them by position though they have names
_PORTS = {21, 22, 23, 25, 53, 80, 110, 123, 143, 443, 445, 993, 3306, 3389, 8080, 8443}


def telling(chosen: dict[str, Column], sample: Sample, reason: str) -> Cure:
    """The value of `columns` that gives these roles."""
    header = [column.name for column in sample.columns]
    usable = all(
        c.name and c.name.isprintable() and "," not in c.name and header.count(c.name) < 2 for c in chosen.values()
    )
    if usable and (
        sample.unordered or len(header) > BY_POSITION or any(c not in sample.columns for c in chosen.values())
    ):
        return Cure({"columns": ",".join(f"{role}:{column.name}" for role, column in chosen.items())}, reason)
    at = {column.position: role for role, column in chosen.items()}
    return Cure({"columns": ",".join(at.get(column.position, "-") for column in sample.columns)}, reason)


def as_updates(sample: Sample, options: Options) -> list[Cure]:
    if len(keys := _likeliest_keys(sample)) < 2:
        return []
    others = [column for column in sample.columns if column not in keys]
    time = roles.time_among(others) or next((column for column in others if column.holds == "times"), None)
    chosen = dict(zip(("row", "col"), keys, strict=True)) | ({"time": time} if time and options.timed else {})
    weights = [c for c in others if c is not time and c.is_numeric and roles.could_weigh(c) and not _is_ports(c)]
    weights.sort(
        key=lambda c: (names.role_of(c.name) != "delta", "byt" not in c.name.lower(), c.position < keys[1].position)
    )

    def cure(weight: Column | None, first: bool) -> Cure:
        reason = f"{weight} is the weight" if weight else "each record counts 1"
        if time and first and not time.name:
            reason = f"{time} looks like times"
        return telling(chosen | ({"delta": weight} if weight else {}), sample, reason)

    cures = [cure(weight, not i) for i, weight in enumerate([*weights[:MOST_WEIGHTS], None])]
    if time and len(others) == 1 and time.is_numeric:
        cures.append(telling({"row": keys[0], "col": keys[1], "delta": time}, sample, f"{time} is the weight"))
    return cures


def _likeliest_keys(sample: Sample) -> list[Column]:
    """Those that are named as keys; then addresses, or other names; then indices."""
    named: dict[str | None, Column] = {}
    for column in sorted(sample.columns, key=lambda c: names.plain(c.name) in ("user", "start", "end", "item")):
        named.setdefault(names.role_of(column.name), column)
    able = [c for c in sample.columns if c.holds in ("indices", "names") and not (c.name and roles.is_ignored(c))]
    able = [c for c in able if names.role_of(c.name) != "delta" and c not in (named.get("row"), named.get("col"))]

    def unlikeliness(column: Column) -> tuple[bool, ...]:
        serial = column.counts_records or names.is_serial(column.name)
        address = column.has_names and all(_is_address(value) for value in column.values[:5])
        return not address, serial, _is_ports(column), column.has_names and len(set(map(str, column.values))) == 1

    missing = [role for role in ("row", "col") if role not in named]
    named |= zip(
        missing, sorted(sorted(able, key=unlikeliness)[: len(missing)], key=lambda c: c.position), strict=False
    )
    return [named[role] for role in ("row", "col") if role in named]


def _is_address(value: object) -> bool:
    return isinstance(value, str) and (value.count(".") == 3 or value.count(":") >= 2 or "@" in value)


def _is_ports(column: Column) -> bool:
    """Well-known ones, or those that a client is given."""
    ports = [x for x in column.numbers if x in _PORTS or 32_768 <= x < 65_536]
    return not column.name and len(ports) > 0.8 * len(column.numbers) > 0
