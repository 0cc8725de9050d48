"""Regular expressions for lines of text. RE2 runs them, in time that is linear in the line."""

import re
from collections.abc import Collection
from functools import lru_cache

import pyarrow as pa
import pyarrow.compute as pc

from schatten_sketches.errors import InvalidInput, shown

LONGEST = 2000  # characters
_TOKEN = re.compile(
    r"\\Q.*?(?:\\E|\Z)|\\.|\[\^?\]?(?:\[:\w+:\]|\\.|[^\]])*\]"  # a parenthesis within these is only a character
    r"|(?P<opening>\((?:\?P?<(?P<name>\w+)>|(?!\?)))",
    re.DOTALL,
)


def capturing(pattern: str, names: Collection[str]) -> str:
    """Return the pattern with only the groups of these names left to capture, as pyarrow needs it."""

    def rewritten(token: re.Match[str]) -> str:
        if not token["opening"]:
            return token[0]
        return f"(?P<{token['name']}>" if token["name"] in names else "(?:"

    return _TOKEN.sub(rewritten, pattern)


@lru_cache(maxsize=64)
def groups_of(pattern: str) -> tuple[str, ...]:
    """Return the names of a pattern's groups, or refuse the pattern."""
    if len(pattern) > LONGEST:
        raise InvalidInput(
            f"pattern must be a regular expression of up to {LONGEST:,} characters, not {shown(pattern)}"
        )
    names = tuple(token["name"] for token in _TOKEN.finditer(pattern) if token["name"])
    if not names or len(set(names)) < len(names):
        raise InvalidInput(r"pattern needs groups that each have their own name, as in (?P<row>\S+) to (?P<col>\S+)")
    try:
        pc.extract_regex(pa.array([""]), capturing(pattern, names))
    except (pa.ArrowException, UnicodeError) as error:
        cause = str(error).removeprefix("Invalid regular expression: ")
        raise InvalidInput(f"pattern is not valid in RE2, which has no lookaround or backreference: {cause}") from None
    return names
