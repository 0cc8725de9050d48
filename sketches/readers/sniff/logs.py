"""Recognises the lines of a log, and gives the regular expression that finds each of its fields."""

import json
import re
from collections import Counter

ACCESS_FIELDS = ("host", "client", "user", "time", "method", "path", "query", "status", "bytes", "referer", "agent")
_QUOTED = r'(?:[^"\\]|\\.)*'
_ACCESS = (
    r"^{host}(?P<client>[^ ]+) [^ ]+ (?P<user>{user}) \[(?P<time>[^\]]+)\] "
    r'"{request}" (?P<status>[0-9]{{3}}|-) {rest}'
)
_REQUEST = r'(?P<method>[A-Z_-]+) (?P<path>(?:[^ ?"\\]|\\.)+)(?:\?(?P<query>(?:[^ "\\]|\\.)*))?(?: ' + _QUOTED + ")?"
_REST = rf'(?P<bytes>[0-9]+|-)(?: "(?P<referer>{_QUOTED})" "(?P<agent>{_QUOTED})")?(?: |$)'
_IS_ACCESS = re.compile(
    r'(?P<host>\S+ )??\S+ - .*?\[\d\d/\w{3}/\d{4}:[^\]]*\] ".*" (\d{3}|-) |\S+ \S+ \S+ \[[^\]]+\] ".*" \d{3} '
)

PAIR = re.compile(rf'(?:^|(?<=[\s,;|>\]]))([A-Za-z_@][\w.@-]{{0,100}})=(?:"({_QUOTED})"|(\S*))')
_LEADING_TIME = (
    r"(?P<time>[0-9]{4}-[0-9]{2}-[0-9]{2}[T ][0-9:.,]{5,}(?:Z|[+-][0-9:]{4,5})?|[0-9]{10,19}(?:\.[0-9]+)?)\s"
)
LEADING_TIME = "leading time"
_BEFORE_JSON = re.compile(r'(?P<prefix>[^{\n]{1,300})(?P<json>\{\s*".*)')


def access_pattern(lines: list[str], fields: list[str], exact: bool = True) -> str:
    """Return the pattern of a web server's common or combined log, as far as these fields need it.

    One that is not `exact` fits only the usual lines, and is several times as quick.
    """
    hosts = [found["host"] for found in map(_IS_ACCESS.match, lines) if found]
    return _ACCESS.format(
        host="(?P<host>[^ ]+) " if 2 * sum(map(bool, hosts)) > len(hosts) else "",
        user=r".*?" if exact else "[^ ]+",
        request=f"(?:{_REQUEST}|{_QUOTED})" if exact else _REQUEST,
        rest=_REST if {"bytes", "referer", "agent"} & set(fields) else "",
    )


def is_access_log(lines: list[str]) -> bool:
    return _most(lines, [_IS_ACCESS.match(line) for line in lines])


def is_key_value(lines: list[str]) -> bool:
    """Most lines have three pairs or more, or two and little else."""

    separator = pair_separator(lines)

    def fits(line: str) -> bool:
        count = len(pairs_in(line, separator).keys() - {LEADING_TIME})
        return count > 2 or (
            count == 2 and len(line.split()) <= 4 and bool(PAIR.match(line) or re.match(_LEADING_TIME, line))
        )

    return _most(lines, list(map(fits, lines))) and not _has_header(lines)


def _has_header(lines: list[str]) -> bool:
    return "=" not in lines[0] and any(lines[0].count(mark) == lines[-1].count(mark) > 0 for mark in ",;\t|")


def pair_separator(lines: list[str]) -> str:
    """Return the mark that stands between the pairs, or a space."""
    marks = Counter(mark for line in lines for mark in re.findall(r"([,;|\s])\s*[A-Za-z_@][\w.@-]{0,100}=", line))
    return next((mark for mark, _ in marks.most_common(1) if mark in ",;|"), " ")


def pair_pattern(name: str, separator: str) -> str:
    """Return the pattern of one key's value, which is `quoted` or `bare`. A key within quotes is only text."""
    if name == LEADING_TIME:
        return "^" + _LEADING_TIME.replace("<time>", "<bare>") + "(?P<quoted>)"
    bare = r"\S*" if separator == " " else f"[^{separator}]*"
    before = rf'^(?:(?:[^"]|"{_QUOTED}")*?[\s,;|>\]])??'
    return rf'{before}{re.escape(name)}=(?:"(?P<quoted>{_QUOTED})"|(?P<bare>{bare}))'


def pairs_in(line: str, separator: str) -> dict[str, str]:
    """Return the pairs of one line of a sample."""
    bare = r"\S*" if separator == " " else f"[^{separator}]*"
    found = re.findall(PAIR.pattern.replace(r"(\S*)", f"({bare})"), line)
    pairs = {name: quoted or plain.strip() for name, quoted, plain in reversed(found)}
    leading = re.match(_LEADING_TIME, line)
    return dict(reversed(pairs.items())) | ({LEADING_TIME: leading["time"]} if leading else {})


def has_prefixed_json(lines: list[str], is_cut: bool) -> bool:
    """Recognise a JSON object on each line after a few bytes, as a console consumer or a container's log has it."""

    def fits(line: str) -> bool:
        if not (found := _BEFORE_JSON.fullmatch(line)):
            return False
        try:
            fields = json.loads(found["json"])
        except (ValueError, RecursionError):
            return is_cut and len(lines) == 1
        is_an_edge = len(re.split(r"[\s,;|]+", found["prefix"].strip(" \t,;|"))) == 2 and len(fields) < 2
        return not is_an_edge

    return fits(lines[0]) and _most(lines, list(map(fits, lines)))


def _most(lines: list[str], verdicts: list[object]) -> bool:
    return 2 * sum(map(bool, verdicts)) > len(lines)
