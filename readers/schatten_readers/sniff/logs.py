"""Recognises the lines of a log, and gives the regular expression that finds each of its fields."""

import json
import re
from collections import Counter
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from schatten_readers.patterns import capturing
from schatten_readers.sniff.names import names_both_keys
from schatten_readers.text import numerals

ACCESS_FIELDS = ("host", "client", "user", "time", "method", "path", "query", "status", "bytes", "referer", "agent")
_QUOTED = r'(?:[^"\\]|\\.)*'
_HOST, _CLIENT = r"(?P<host>\w[^ ,]*[^ ,:]) ", r"(?P<client>[^ ,\x00]+)"
_USUAL_SENDER = _CLIENT + " [^ ,]+ (?P<user>[^ ]+)(?P<host>)"
_HOSTED_SENDER = _HOST + r"(?P<client>[^ ,-][^ ,]*) - (?P<user>[^ ]+)"
_ANY_SENDER = rf'(?:[^"]*?[:|] +)??(?:{_HOST})??{_CLIENT}(?:, ?[^ ,]+)* - (?P<user>.*?)'
"""The sender may follow the prefix of syslog or of Compose, and proxies may follow the client."""
_ACCESS = r'^{sender} \[(?P<time>[^\]]+)\] "{request}" (?P<status>[0-9]{{3}}|-) {rest}'
_REQUEST = r'(?P<method>[A-Z_-]+) (?P<path>(?:[^ ?"\\]|\\.)+)(?:\?(?P<query>(?:[^ "\\]|\\.)*))?(?: ' + _QUOTED + ")?"
_REST = rf'(?P<bytes>[0-9]+|-)(?: "(?P<referer>{_QUOTED})" "(?P<agent>{_QUOTED})")?(?: |$)'

_KEY = r"[A-Za-z_@][\w.@-]{0,100}"
_BEFORE_THE_FIRST_PAIR = r'[^="]*[,;|>\]]'
_MOMENT = (
    r"[0-9]{4}[-/][0-9]{2}[-/][0-9]{2}[T ][0-9]{1,2}:[0-9:]{2,5}(?:[.,][0-9]+)?"
    r"(?: ?[AP]M\b)?(?: ?(?:Z|UTC)\b| ?[+-][0-9]{2}(?::?[0-9]{2})?\b)?"
)
_LEADING_TIME = rf"\[?(?P<bare>{_MOMENT}|[0-9]{{10,19}}(?:\.[0-9]+)?|[A-Z][a-z]{{2}} +[0-9]+ [0-9:]{{8}})\]?\s"
LEADING_TIME = "leading time"
_BEFORE_JSON = re.compile(r'(?P<prefix>[^{\n]{1,300})(?P<json>\{\s*".*)')


def access_patterns(lines: Any, fields: list[str]) -> list[str]:
    """Return the patterns of a web server's common or combined log, as far as these fields need them.

    A line uses the first pattern that matches. The first is the fastest, and fits only the usual form in `lines`.
    """
    rest = _REST if {"bytes", "referer", "agent"} & set(fields) else ""
    hosted = pc.match_substring_regex(lines, capturing(rf"^{_HOSTED_SENDER} \[", ())).to_pylist()
    return [
        _ACCESS.format(sender=_HOSTED_SENDER if _majority(hosted) else _USUAL_SENDER, request=_REQUEST, rest=rest),
        *_lenient_patterns(rest),
    ]


def _lenient_patterns(rest: str) -> list[str]:
    request = f"(?:{_REQUEST}|{_QUOTED})"
    senders = (rf"[ \t]*{sender}" for sender in (_USUAL_SENDER, _ANY_SENDER))
    return [_ACCESS.format(sender=sender, request=request, rest=rest) for sender in senders]


def is_access_log(lines: list[str]) -> bool:
    """Recognise an access log. One matching line is enough, unless it lies among the lines or cells of a table."""
    encoded = pa.array([line.encode(errors="replace") for line in lines], pa.binary())
    pattern = "|".join(capturing(one, ()) for one in _lenient_patterns(""))
    fits = pc.match_substring_regex(encoded, pattern).to_pylist()
    others = [line for line, does_fit in zip(lines, fits, strict=True) if not does_fit]
    shapes = Counter(
        (mark, line.count(mark)) for line in others for mark in ",;\t| " if 0 < line.count(mark) < 4 > line.count(" ")
    )
    is_a_table = 2 * max(shapes.values(), default=0) > len(lines)
    return any(fits) and not is_a_table and (fits[0] or not names_both_keys(re.split(r"[,;|\s]", lines[0])))


def is_key_value(lines: list[str], is_given: bool) -> bool:
    """Recognise a key=value log: most lines have three pairs or more, or two and little else.

    `is_given` says that the caller named the columns.
    """
    separator = pair_separator(lines)

    def fits(line: str) -> bool:
        keys = pairs_in(line, separator).keys() - {LEADING_TIME}
        if not is_given and _is_an_edge(line, names_both_keys(keys)):
            return False
        opens_well = re.match(rf"(?:{_BEFORE_THE_FIRST_PAIR})?{_KEY}=|{_LEADING_TIME}", line)
        return len(keys) > 2 or (len(keys) == 2 and bool(opens_well) and (len(line.split()) <= 5 or separator != " "))

    return _majority(list(map(fits, lines))) and not _has_header(lines)


def _is_an_edge(line: str, has_usual_keys: bool) -> bool:
    """Recognise a line of a table whose keys have equals signs, as URLs, base64 and a directory's names do."""
    for mark in "\t,;| ":
        cells = line.split(mark)
        if len(cells) in (3, 4) and numerals.is_numeric(cells[2].strip()):
            return True
        if len(cells) > 1 and (len(cells) == 2 or mark == "\t"):
            return len(cells) == 2 and not has_usual_keys and line.count(" ") < 2 + 8 * (mark == "\t")
    return False


def _has_header(lines: list[str]) -> bool:
    return "=" not in lines[0] and any(lines[0].count(mark) == lines[-1].count(mark) > 0 for mark in ",;\t|")


def pair_separator(lines: list[str]) -> str:
    """Return the mark that stands between the pairs, or a space."""
    marks = Counter(mark for line in lines for mark in re.findall(rf"([,;|\s])\s{{0,4}}{_KEY}=", line))
    return next((mark for mark, _ in marks.most_common(1) if mark in ",;|\t"), " ")


def _value_pattern(separator: str) -> str:
    bare = rf"{_MOMENT}\b|\S*" if separator == " " else f"[^{separator}]*"
    return f'(?:"(?P<quoted>{_QUOTED})"|(?P<bare>{bare}))'


def pair_pattern(name: str, separator: str) -> str:
    """Return the pattern for one key's value, in the group `quoted` or `bare`. It ignores a key within a value."""
    if name == LEADING_TIME:
        return f"^{_LEADING_TIME}(?P<quoted>)"
    other_pairs = rf'(?:[^=]|="{_QUOTED}"|=[^"])*?=?[\s{separator}]'
    return rf"^(?:{_BEFORE_THE_FIRST_PAIR}|{other_pairs})??{re.escape(name)}={_value_pattern(separator)}"


def pairs_in(line: str, separator: str) -> dict[str, str]:
    """Return the pairs of one line of a sample."""
    opened = re.sub(rf"^{_BEFORE_THE_FIRST_PAIR}(?={_KEY}=)", "", line)
    pairs: dict[str, str] = {}
    for name, quoted, bare in re.findall(rf"(?<![^\s{separator}])({_KEY})={_value_pattern(separator)}", opened):
        pairs.setdefault(name, quoted or bare.strip())
    leading = re.match(_LEADING_TIME, line)
    return pairs | ({LEADING_TIME: leading["bare"]} if leading else {})


def has_prefixed_json(lines: list[str], is_cut: bool) -> bool:
    """Recognise a JSON object on each line after a few bytes, as a console consumer or a container's log has it."""

    def fits(line: str) -> bool:
        found = _BEFORE_JSON.fullmatch(line)
        if not found:
            return False
        try:
            fields = json.loads(found["json"])
        except (ValueError, RecursionError):
            return is_cut and len(lines) == 1
        is_an_edge = len(re.split(r"[\s,;|]+", found["prefix"].strip(" \t,;|"))) == 2 and len(fields) < 2
        return not is_an_edge

    return fits(lines[0]) and _majority(list(map(fits, lines)))


def _majority(verdicts: list[bool]) -> bool:
    return 2 * sum(verdicts) > len(verdicts)
