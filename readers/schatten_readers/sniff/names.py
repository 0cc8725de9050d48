"""What a column's name says of it."""

import re
from collections.abc import Iterable
from functools import lru_cache

USUAL = {
    "row": "row rows i source src from user sender origin head subject node1 start idorigh",
    "col": "col cols column columns j target tgt dst dest destination to item movie product receiver recipient "
    "tail object node2 end idresph",
    "delta": "delta deltas weight weights w value values val rating ratings count counts amount score data change",
}
_ROLE = {name: role for role, names in USUAL.items() for name in names.split()}
_SUFFIX = re.compile(r"(node|vertex)?(id|ids|idx|index|ind|ip|addr|address|name|key)?$")
_TIME = re.compile(
    r"^(t|ts|when|day|year|month|hour|created|updated|epoch\w*|unix\w*|date\w*|time(?!s$)\w*)$|(time|(?<!candi)date|stamp)$"
)
_TIME_WORDS = re.compile(r"(_at|(^|_)ts(_[mun]s)?|[a-z]At)$")
_THE_TIME = re.compile(r"t|ts|time|datetime|date|when|(event|unix)?timestamp\w{0,3}|(event|unix|epoch)time|unixts")
_FRAME_INDEX = re.compile(r"^(unnamed\d*|indexlevel\d+|nulldaskindex|)$")
_SERIAL = {"id", "index", "edge", "edgeid", "no", "nr", "key", "type", "label"}
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_CODE_WORDS = {"port", "proto", "protocol", "id", "key", "status", "code", "version", "type", "flags", "asn", "vlan"}
_COUNTING_WORDS = {"per", "of", "n", "count", "total", "bytes", "size"}
_JOINED_CODE = re.compile(  # for names with no separator between their words
    r"[sd]p|prot?|id(orig|resp)p|(l4|tcp|udp)?(s|d|src|dst|source|dest|destination|target|local|remote)port(no|num)?"
    r"|portnum(ber)?|\w*(proto|protocol|key|id)"
)
_ONLY_WORDS = re.compile(
    r"(paid|valid|liquid|fluid|solid|hybrid|lipid|humid|covid|acid|grid|bid|void|hockey)$|^(mid|aid)$"
)
ZEEK = {"idorigh", "idresph"}
_HOST = "(ip|ipv[46])?(addr|address)?"
_ENDS = {
    "source": re.compile(rf"(ip|ipv[46]|pkt)?(src|source){_HOST}|sa|saddr|sip|idorigh"),
    "destination": re.compile(rf"(ip|ipv[46]|pkt)?(dst|dest|destination){_HOST}|da|daddr|dip|idresph"),
    "client": re.compile(rf"(client|remote){_HOST}|cip|clienthost|remotehost"),
    "path": re.compile(r"(cs|client)?(request)?(ur[il])?(path|stem|ur[il])"),
    "server": re.compile(rf"server{_HOST}"),
}
_HOLDING_A_PATH = ("url", "uri", "request", "req", "http", "httprequest")
PAIRS = [("source", "destination"), ("client", "path"), ("source", "path"), ("client", "server")]
"""The pairs of endpoints that make a row and a col, the likeliest first."""
_SIZE = re.compile(r"(n|num|tot|total|in|i|d)?(bytes?|byt|octets)(total|count)?")
_PACKETS = re.compile(r"(n|num|tot|total|in)?(packets|pkts)(total|count)?")
_EVERYDAY_PAIRS = [
    set(pair.split("/"))
    for pair in "from/to user/item user/movie user/product start/end head/tail subject/object i/j".split()  # noqa: SIM905
]
CHANGES = {"__deleted": "deleted", "__op": "operation"}
"""The fields that Debezium adds to a row, with their roles."""


def plain(name: str) -> str:
    """Return a name in lower case, without punctuation or a unit in brackets."""
    return _plain(name[:200])


@lru_cache(maxsize=4096)
def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", re.sub(r"\s*[(\[].*[)\]]$", "", name).casefold())


@lru_cache(maxsize=4096)
def _role(word: str) -> str | None:
    if word in _ROLE:
        return _ROLE[word]
    role = _ROLE.get(_SUFFIX.sub("", word))
    return None if role == "delta" else role


def role_of(name: str) -> str | None:
    return _role(plain(name))


def names_both_keys(names: Iterable[str]) -> bool:
    words = list(names)
    if {"row", "col"} <= set(map(role_of, words)):
        return True
    ends = set(map(end_of, words))
    return any(row in ends and col in ends for row, col in PAIRS)


def end_of(name: str) -> str | None:
    """Return which end of a connection or request a field names, or None.

    In a dotted path, the last two parts decide.
    """
    return _end(name[-200:])


@lru_cache(maxsize=4096)
def _end(name: str) -> str | None:
    *above, last = map(plain, name.split("."))
    spellings = ["".join([*above[-1:], last]), "".join([last, *above[-1:]]), last]
    ends = (end for word in spellings for end, pattern in _ENDS.items() if pattern.fullmatch(word))
    end = next(ends, None)
    return None if end == "path" and above and above[-1] not in _HOLDING_A_PATH else end


def is_known(name: str) -> bool:
    """Say whether a column with this name may change how its table is read."""
    return bool(role_of(name) or end_of(name)) or is_the_size(name) or is_the_time(name) or name in CHANGES


def is_the_size(name: str) -> bool:
    """Say whether a name is a usual one for all the bytes of a flow."""
    return bool(_SIZE.fullmatch(plain(name)))


def is_an_amount(name: str) -> bool:
    return is_the_size(name) or bool(_PACKETS.fullmatch(plain(name)))


def is_a_size(name: str) -> bool:
    """Say whether a name is that of some count of bytes, and not of a rate or an average."""
    return bool(re.search("(?i)byt|octet", name)) and not re.search("(?i)/s|per_?s|avg|mean|win|rate", name)


def is_everyday(name: str) -> bool:
    """Say whether a column's name is also a word that may well be a key."""
    return any(name.casefold() in pair for pair in _EVERYDAY_PAIRS)


def are_odd_words(names: list[str]) -> bool:
    """Say whether names are everyday words that no header puts together, such as "to" and "start"."""
    return len(names) == 2 and all(map(is_everyday, names)) and set(map(str.casefold, names)) not in _EVERYDAY_PAIRS


def is_of_time(name: str) -> bool:
    """Say whether a name is that of a time, or a part or a length of one: never a key or a weight."""
    return bool(_TIME.search(plain(name)) or _TIME_WORDS.search(name.strip()))


def is_the_time(name: str) -> bool:
    return bool(_THE_TIME.fullmatch(plain(name)))


def is_frame_index(name: str) -> bool:
    return bool(_FRAME_INDEX.match(plain(name)))


def is_serial(name: str) -> bool:
    return plain(name) in _SERIAL


def is_label(name: str) -> bool:
    """Say whether the first column of a dense table has the name of labels."""
    return is_frame_index(name) or is_serial(name) or is_code(name) or plain(name) in ("name", "node", "user", "item")


def is_code(name: str) -> bool:
    """Say whether a name is that of a code, such as a port, a status or an id. A code is never a weight."""
    words, joined = {word.lower() for word in _WORD.findall(name[:200])}, plain(name).rstrip("0123456789")
    if words & _COUNTING_WORDS:
        return False
    return bool(words & _CODE_WORDS or (_JOINED_CODE.fullmatch(joined) and not _ONLY_WORDS.search(joined)))
