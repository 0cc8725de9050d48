"""A pattern stands for keys: it is a key, a glob or a network."""

import ipaddress
import re

from schatten_sketches.errors import InvalidInput, shown

Pattern = int | str

SURROGATE = re.compile("[\ud800-\udfff]")
_LIKE_A_NETWORK = re.compile(r"(\d+(\.\d+){1,3}|[0-9a-fA-F]*:[0-9a-fA-F:.]*)/[\d.]+")


def is_glob(pattern: str) -> bool:
    return "*" in pattern or "?" in pattern


def is_index(text: str, length: int) -> bool:
    """Say whether a text spells one of the integer keys of a side that is so long."""
    return text.isascii() and text.isdigit() and len(text) < 20 and int(text) < length


def network_of(pattern: str) -> ipaddress.IPv4Network | ipaddress.IPv6Network | None:
    """Return the network that a pattern names, if it has that form."""
    if not _LIKE_A_NETWORK.fullmatch(pattern) or pattern.count(":") == 1:
        return None
    try:
        return ipaddress.ip_network(pattern, strict=False)
    except ValueError:
        raise InvalidInput(f"{shown(pattern)} is not a valid network: write it as 10.9.0.0/16 or fd00::/8") from None
