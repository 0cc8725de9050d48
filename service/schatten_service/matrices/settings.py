"""The settings of a matrix in a service, which also say how its batches are read."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from schatten_readers.options import Options
from schatten_readers.read_as import READING_OPTIONS
from schatten_readers.sniff.roles import require_well_formed
from schatten_sketches.errors import InvalidInput, shown
from schatten_sketches.settings import SURROGATE, Check, MatrixSettings
from schatten_sketches.spec import Spec

LONGEST_OPTION = 10_000  # characters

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
            if isinstance(option, str) and (len(option) > LONGEST_OPTION or SURROGATE.search(option)):
                raise InvalidInput(f"{name} must be valid Unicode of up to {LONGEST_OPTION:,} characters")
        require_well_formed(Options(spec, **given))
    except InvalidInput as error:
        raise error.at("reading") from None
    return given
