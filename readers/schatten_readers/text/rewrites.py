"""Rewrites that turn a tool's own dialect into a plain table, line for line."""

import re
from collections.abc import Callable

ATTRIBUTES = re.compile(rb"(?<=[ \t,])\{('.*)?\}[ \t]*$", re.MULTILINE)
_QUOTE = re.compile(rb'(?<!\S)(?P<cell>"(?:[^"\n]|"")*+")(?!\S)|"')
_WEIGHT = re.compile(rb"'weight': (?:np\.\w+\()?'?([^,)']+)")


def _from_zeek(text: bytes) -> bytes:
    """Blank Zeek's comments, except for the header among them, and escape quotes, which are ordinary characters."""
    if b"#" in text:
        text = re.sub(rb"(?m)^#(fields\t|.*)", b"", text)
    return text.replace(b'"', rb"\x22")


def _from_w3c(text: bytes) -> bytes:
    """Blank a W3C log's directives, and escape quotes, except for a pair that encloses a cell."""
    if b"#" in text:
        text = re.sub(rb"(?m)^#.*", b"", text)
    return _QUOTE.sub(lambda found: found["cell"] or b"%22", text) if b'"' in text else text


def _from_networkx(text: bytes) -> bytes:
    """Replace the dictionary of attributes that ends each edge by its weight, or by 1 if it has none."""

    def weight_of(attributes: re.Match[bytes]) -> bytes:
        weight = _WEIGHT.search(attributes[1] or b"")
        return weight[1] if weight else b"1"

    return ATTRIBUTES.sub(weight_of, text)


REWRITES: dict[str, Callable[[bytes], bytes]] = {
    "zeek": _from_zeek,
    "w3c": _from_w3c,
    "networkx": _from_networkx,
    "double colons": lambda text: text.replace(b"::", b"\t"),
}
