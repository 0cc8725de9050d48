"""The settings of a matrix in a service, which also say how its batches are read."""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from schatten_readers import sql
from schatten_readers.options import LONGEST_OPTION, Options
from schatten_readers.read_as import EXPRESSIONS, READING_OPTIONS
from schatten_sketches.errors import InvalidInput, shown
from schatten_sketches.patterns import SURROGATE
from schatten_sketches.settings import Check, MatrixSettings
from schatten_sketches.spec import Spec

_TYPE_NAMES = {int: "a number", str: "text", bool: "true or false"}


@dataclass(frozen=True)
class StoredSettings(MatrixSettings):
    reading: Mapping[str, Any] = field(default_factory=dict)
    """Options for every batch that does not give them itself."""

    @classmethod
    def checks(cls) -> dict[str, Check]:
        return {"reading": checked_reading} | super().checks()


def checked_reading(value: Any, spec: Spec) -> dict[str, Any]:
    """Return the options of a matrix's or a source's `reading`, without those that are null."""
    if not isinstance(value, Mapping):
        raise InvalidInput(f'reading must be an object, such as {{"columns": "row:src,col:dst"}}, not {shown(value)}')
    unknown = [name for name in value if name not in READING_OPTIONS]
    if unknown:
        raise InvalidInput(f"reading has no option {shown(unknown[0])}: it takes {', '.join(READING_OPTIONS)}")
    given = {name: option for name, option in value.items() if option is not None}
    try:
        for name, option in given.items():
            wanted = READING_OPTIONS[name].plain_type
            if type(option) is not wanted:
                raise InvalidInput(f"{name} must be {_TYPE_NAMES[wanted]}, not {shown(option)}")
            if isinstance(option, str) and SURROGATE.search(option):
                raise InvalidInput(f"{name} must be valid Unicode")
        Options(spec, **given)
    except InvalidInput as error:
        raise error.at("reading") from None
    return given


async def require_valid_expressions(reading: Any) -> None:
    """Refuse a `where` or a `select` that could fit no table. Any other fault is left to `checked_reading`."""
    texts = [reading.get(name) for name in EXPRESSIONS] if isinstance(reading, Mapping) else []
    if any(texts) and all(text is None or (isinstance(text, str) and len(text) <= LONGEST_OPTION) for text in texts):
        await asyncio.to_thread(sql.parsed, *texts)
