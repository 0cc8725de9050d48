"""Makes a plain table, line for line, of one that follows some tool's own conventions."""

import re
from collections.abc import Callable

ATTRIBUTES = re.compile(rb"(?<=[ \t,])\{('.*)?\}[ \t]*$", re.MULTILINE)
_QUOTE = re.compile(rb'(?<!\S)(?P<cell>"(?:[^"\n]|"")*+")(?!\S)|"')
_WEIGHT = re.compile(rb"'weight': (?:np\.\w+\()?'?([^,)']+)")


def _from_zeek(text: bytes) -> bytes:
    """Its header is one of several comments, and a quote is no more than a character."""
    if b"#" in text:
        text = re.sub(rb"(?m)^#(fields\t|.*)", b"", text)
    return text.replace(b'"', rb"\x22")


def _from_w3c(text: bytes) -> bytes:
    """Its directives are comments, and a quote is no more than a character, unless a pair encloses a cell."""
    if b"#" in text:
        text = re.sub(rb"(?m)^#.*", b"", text)
    return _QUOTE.sub(lambda found: found["cell"] or b"%22", text) if b'"' in text else text


def _from_networkx(text: bytes) -> bytes:
    """Each edge ends in a dictionary of attributes."""
    return ATTRIBUTES.sub(lambda found: weight[1] if (weight := _WEIGHT.search(found[1] or b"")) else b"1", text)


REWRITES: dict[str, Callable[[bytes], bytes]] = {
    "zeek": _from_zeek,
    "w3c": _from_w3c,
    "networkx": _from_networkx,
    "double colons": lambda text: text.replace(b"::", b"\t"),
}
