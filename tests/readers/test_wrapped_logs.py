"""Logs as syslog, containers and cloud services leave them, and the recipes of docs/logs.md."""

import io
import json
import os
import re
import shlex

import pytest

from schatten import TooLarge
from schatten_readers import text
from tests.readers.test_logs import ACCESS, ANN, BOB, CALLS, CY, VISITS, T, log, read, refusal
from tests.support.processes import ROOT

INNER = {
    "access": (ACCESS, VISITS),
    "JSON": ('{{"src":"{a}","dst":"{b}"}}', CALLS),
    "key=value": ("src={a} dst={b} n={n}", CALLS),
    "table": ("{a},{b},{t}", CALLS),
}


def docker(part, time, is_last):
    return json.dumps({"log": part + "\n" * is_last, "stream": "stdout", "time": time}, separators=(",", ":"))


def cri(part, time, is_last):
    return f"{time} stdout {'F' if is_last else 'P'} {part}"


def wrapped(form, wrap, size=1000):
    lines = zip(log(form).splitlines(), log("{d:%FT%T}.5Z").splitlines(), strict=True)
    return "".join(
        wrap(x[i : i + size], t, i + size >= len(x)) + "\n" for x, t in lines for i in range(0, len(x), size)
    )


@pytest.mark.parametrize("repeats", [1, 400])
@pytest.mark.parametrize("size", [1000, 20])
@pytest.mark.parametrize("wrap", [docker, cri])
@pytest.mark.parametrize("name", INNER)
def test_a_container_s_lines_are_unwrapped_and_joined(name, wrap, size, repeats):
    form, expected = INNER[name]
    assert read(wrapped(form, wrap, size) * repeats) == expected * repeats


@pytest.mark.parametrize("wrap", [docker, cri])
def test_a_container_s_log_may_begin_with_half_a_line_and_a_long_banner(wrap):
    banner = wrapped("/docker-entrypoint.sh: Launching the script number {n} of many", wrap) * 30
    assert read(banner[9:] + wrapped(ACCESS, wrap) * 100, skip_bad_lines=True) == VISITS * 100


def test_a_pattern_sees_the_unwrapped_line_and_gets_its_time():
    assert read(wrapped("{a} -> {b}", docker), pattern=r"^(?P<row>\S+) -> (?P<col>\S+)$") == CALLS


FAILED = r"^ *(?P<time>\w+ +\d+ \S+) .*Failed password for (?P<col>\S+) from (?P<row>\S+)$"


def test_syslog_s_repeats_count_and_its_year_is_the_file_s(tmp_path):
    (path := tmp_path / "auth.log").write_text(
        f" Mar  4 07:30:00 gate sshd[9]: Failed password for root from {ANN}\n"
        f"Mar  4 07:30:05 gate sshd[9]: message repeated 2 times: [ Failed password for root from {ANN}]\n"
        "Mar  4 07:30:09 gate last message repeated 3 times\n"
        f"Mar  4 09:00:00 gate sshd[9]: Invalid user message repeated 9 times: [ Failed password for x from {CY}]\n"
    )
    os.utime(path, (T + 86400 * 300,) * 2)
    found = read(path, pattern=FAILED)
    assert found[:6] == [(ANN, "root", 1, T + late) for late in (0, 5, 5, 9, 9, 9)]
    assert len(found) == 7


def test_repeats_count_against_the_limit_of_a_body():
    with pytest.raises(TooLarge):
        read("Mar  4 07:30:05 gate sshd: message repeated 9999999 times: [ a]\n", pattern=FAILED, limit=10**6)


@pytest.mark.parametrize("zeros", [4, 5000, 5 << 20])
def test_zeros_and_spaces_before_a_line_are_no_part_of_it(zeros):
    for form, expected in (INNER["access"], INNER["table"], ('{{"src":"{a}","dst":"{b}","t":{t}}}', CALLS)):
        assert read("\0" * zeros + log(form, 3) + "\0" * zeros + log(" " + form)) == expected * 4


def test_a_line_past_the_limit_is_one_bad_line(monkeypatch):
    monkeypatch.setattr(text, "BLOCK", 256)
    monkeypatch.setattr(text, "MAX_LINE", 1000)
    data = log(ACCESS, 30) + "x" * 5000 + "\n" + log(ACCESS) + "y" * 1001
    assert "line 61 is longer" in refusal(data).cause
    assert read(data, notes=(notes := []), skip_bad_lines=True) == VISITS * 31
    assert re.match("skipped 2 bad lines: line 61 .*; line 64 ", notes[0])


@pytest.mark.parametrize("repeats", [1, 2000])
@pytest.mark.parametrize("indent", [0, 2])
def test_json_objects_may_take_several_lines(indent, repeats, monkeypatch):
    monkeypatch.setattr(text, "BLOCK", 1 << 16)
    records = [{"src": a, "dst": b, "ts": t, "hops": [{"n": 1}, {"n": 2}]} for a, b, _, t in CALLS]
    data = "".join(json.dumps(record, indent=indent) + "\n" for record in records) * repeats
    assert read(data) == CALLS * repeats
    assert f"line {data.count(chr(10)) + 1}: col 'dst' is missing" in refusal(data + '{\n"src": "a"\n}\n').cause


CLOUD = {
    "alb": (
        f'https 2024-03-04T07:30:00.186641Z app/shop/50dc6c49 {ANN}:2817 10.0.0.1:80 0.086 0.048 0.037 200 200 0 57 '
        '"GET https://shop.example.com:443/cart?id=1 HTTP/1.1" "curl/7.4" ECDHE TLSv1.2 arn:aws:tg "Root=1-58" "-"\n',
        (ANN, "/cart", 1, T),
    ),
    "s3": (
        f"79a59df900b9 photos [04/Mar/2024:07:30:00 +0000] {ANN} arn:aws:iam::1:user/ann 3E57427F REST.GET.OBJECT "
        '2024/a.jpg "GET /photos/2024/a.jpg HTTP/1.1" 200 - 113 113 7 - "-" "S3Console/0.4" - s9lz= SigV4\n',
        (ANN, "photos/2024/a.jpg", 1, T),
    ),
    "cloudtrail": (
        '{"Records": [{"eventVersion": "1.08", "userIdentity": {"arn": "ann"}, "eventSource": "s3.amazonaws.com", '
        f'"eventTime": "2024-03-04T07:30:00Z", "eventName": "GetObject", "sourceIPAddress": "{ANN}"}}]}}',
        ("ann", "s3.amazonaws.com:GetObject", 1, T),
    ),
    "vpc": (
        "version account-id interface-id srcaddr dstaddr srcport dstport protocol packets bytes "
        "start end action log-status\n"
        f"2 1234 eni-1 {ANN} {BOB} 2064 22 6 20 4249 {T} {T + 60} REJECT OK\n"
        f"2 1234 eni-1 {CY} {BOB} 2064 443 6 20 4249 {T} {T + 60} ACCEPT OK\n"
        f"2 1234 eni-1 - - - - - - - {T} {T + 60} - NODATA\n",
        (ANN, f"{BOB}:22", 1, T),
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", CLOUD)
def test_the_documented_recipe_reads_a_cloud_s_log(name):
    manual = (ROOT / "docs/logs.md").read_text().replace("\\\n", "")
    flags = shlex.split(re.search(f"(?m)^schatten scan {name}/ (.*)", manual)[1])
    options = {flag.removeprefix("--"): value for flag, value in zip(flags[::2], flags[1::2], strict=True)}
    data, update = CLOUD[name]
    assert read(io.StringIO(data), **options) == [update]
