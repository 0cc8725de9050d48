"""A matrix reads a stream alike however it is cut, and takes what shippers send."""

import asyncio
import json

import httpx
import pytest

from schatten_service.write import parsing
from tests.support.in_process import Harness
from tests.support.processes import problem
from tests.support.streams import T

PATH = "/v1/matrices/m"


@pytest.fixture
def harness(tmp_path):
    with Harness(tmp_path) as running:
        running.request("PUT", PATH, json={"window": "1h"})
        yield running


def post(harness, body, **params):
    return harness.request("POST", f"{PATH}/updates", content=body, params=params)


def values(harness):
    return [entry["value"] for entry in harness.request("GET", f"{PATH}/entries").json()["entries"]]


@pytest.mark.parametrize("between", [[], ["restart"], ["checkpoint", "restart"]])
def test_a_column_that_was_the_weight_stays_the_weight(harness, between):
    post(harness, "1,2,1500\n")
    for step in between:
        getattr(harness, step)()
    post(harness, "3,4,1500000000\n")
    assert values(harness) == [1.5e9, 1500]


TIMED = "3,4,1500000000\n" * 5


def test_one_large_number_may_be_a_time_or_a_weight(harness):
    assert "columns=row,col,time" in problem(post(harness, "3,4,1500000000\n"), 422)


def test_a_named_weight_is_never_a_time(harness):
    for weight in (1_000_000_000, 1500):
        post(harness, "src,dst,bytes\n" + f"1,2,{weight}\n" * 5)
    assert values(harness) == [5_000_007_500]


def test_a_column_that_was_the_time_takes_no_other_values_until_the_schema_is_cleared(harness):
    post(harness, TIMED)
    assert "was the time in earlier batches" in problem(post(harness, "1,2,1500\n"), 422)
    harness.request("PATCH", PATH, json={"reading": None})
    harness.restart()
    post(harness, "1,2,1500\n")
    assert values(harness) == [1500, 5]


def test_a_batch_that_is_refused_fixes_nothing(harness):
    problem(post(harness, TIMED + "-1,4,1500000000\n"), 422)
    post(harness, "1,2,1500\n")
    assert values(harness) == [1500]


def test_the_decisions_of_sources_leave_room_for_the_matrix_s_own(harness, monkeypatch):
    monkeypatch.setattr(parsing, "MAX_DECISIONS", 4)
    for n in range(3):
        assert post(harness, "7,8\n", source=f"s{n}", to="1", **{"from": ""}).status_code == 200
    post(harness, "1,2,1500\n", source="weighed", to="1", **{"from": ""})
    post(harness, "3,4,1500000000\n", source="weighed", to="2", **{"from": "1"})
    assert values(harness) == [1.5e9, 1500, 3]


def test_a_batch_that_began_under_an_earlier_reading_fixes_nothing(harness):
    async def body():
        await harness.requested("PATCH", PATH, json={"reading": {"skip_bad_lines": True}})
        yield TIMED.encode()

    assert post(harness, body()).status_code == 200
    post(harness, "1,2,1500\n")
    assert values(harness) == [1500, 5]


def test_a_declared_charset_is_the_encoding(tmp_path):
    with Harness(tmp_path) as harness:
        harness.request("PUT", PATH, json={"keys": "text", "reading": {"encoding": "cp437"}})
        for encoding in ("latin-1", "utf-16-be", None):
            headers = {"Content-Type": f'text/csv; charset="{encoding}"'} if encoding else {}
            body = "src,dst\nJosé,b\n".encode(encoding or "cp437")
            harness.request("POST", f"{PATH}/updates", content=body, headers=headers)
        assert harness.request("GET", f"{PATH}/entries").json()["entries"] == [{"row": "José", "col": "b", "value": 3}]


def test_expressions_are_set_in_the_reading_and_are_checked_there(harness):
    assert "cannot call 'max'" in problem(
        harness.request("PATCH", PATH, json={"reading": {"where": "max(a) > 1"}}), 422
    )
    harness.request(
        "PATCH", PATH, json={"reading": {"where": "s >= 400", "select": "a as row, a + 1 as col, 2 * n as delta"}}
    )
    assert post(harness, '[{"a": 1, "s": 404, "n": 3}, {"s": 200}]').json() == {"accepted": 1, "version": 1}
    assert "query string" in problem(post(harness, "[]", where="true"), 422)
    assert values(harness) == [6]


def test_a_decimal_comma_is_remembered(harness):
    post(harness, "1;2;0,5\n")
    post(harness, "3;4;1,250\n")
    assert values(harness) == [1.25, 0.5]


def test_first_batches_that_come_together_are_read_alike(service):
    async def send():
        async with httpx.AsyncClient(base_url=service.url) as client:
            bodies = [f"{n},0,{1500 if n % 2 else 1_500_000_000}\n" * 5 for n in range(20)]
            return await asyncio.gather(
                *(client.post(f"/v1/matrices/{matrix.name}/updates", content=b) for b in bodies)
            )

    matrix = service.create(window="1h")
    statuses = {reply.status_code for reply in asyncio.run(send())}
    found = {entry["value"] for entry in matrix.entries()["entries"]}
    assert (statuses, found) in [({200}, {7500, 7.5e9}), ({200, 422}, {5})]


def test_a_shipper_may_retry_mix_in_other_records_and_send_nothing(harness):
    harness.request("PATCH", PATH, json={"reading": {"columns": "row:c.id,col:page,time:at", "skip_bad_lines": True}})
    body = json.dumps([{"c": {"id": n}, "page": 2, "at": T} for n in (1, 3)] + [{"message": "started"}, 7])
    replies = [post(harness, one, idempotency="body") for one in (body, body, '[{"message": "stopped"}]', "[]")]
    assert [(reply.json()["accepted"], reply.json()["skipped"]) for reply in replies] == [
        (2, 2),
        (2, 2),
        (0, 1),
        (0, 0),
    ]
    assert (values(harness), "idempotent-replayed" in replies[1].headers) == ([1, 1], True)


def test_an_error_says_when_the_option_at_fault_is_the_matrix_s(harness):
    harness.request("PATCH", PATH, json={"reading": {"columns": "row:a,col:b"}})
    assert "columns is from the matrix's reading" in problem(post(harness, "[[1, 2]]"), 422)


VISIT = '192.0.2.1 - - [04/Mar/2024:07:30:00 +0000] "GET /a HTTP/1.1" 200 7'
FLOW = '{"src_ip": "192.0.2.1", "dest_ip": "192.0.2.2", "bytes": 500'
FLAT, NESTED = FLOW + "}", FLOW + ', "tcp": {"syn": 1}}'


@pytest.mark.parametrize(
    ("lines", "reading", "expected"),
    [
        ([VISIT, "nginx started", VISIT], {}, [2]),
        ([VISIT, "nginx started"], {"columns": "row:client,col:path,delta:bytes"}, [7]),
        (["src=a dst=b n=1", "link down", "src=a dst=b n=2"], {}, [2]),
        ([NESTED, '{"stats": {"uptime": 5}}', FLAT], {}, [2]),
        ([FLAT, NESTED], {}, [1000]),
        (["192.0.2.1,-,5", "192.0.2.1,192.0.2.2,3"], {}, [3]),
    ],
)
def test_lines_have_the_same_sum_together_and_apart(tmp_path, lines, reading, expected):
    for name, bodies in {"together": ["\n".join(lines)], "apart": lines}.items():
        with Harness(tmp_path / name) as harness:
            harness.request("PUT", PATH, json={"keys": "text", "reading": reading | {"skip_bad_lines": True}})
            assert {post(harness, body + "\n").status_code for body in bodies} == {200}
            assert values(harness) == expected


@pytest.mark.parametrize(
    "bodies",
    [
        ["src=1 dst=2 n=1", "ts=2024-03-04T07:30:00Z src=1 dst=2 n=1"],
        ["date,time,src,dst\n2024-03-05,,1,2", "date,time,src,dst\n2024-03-04,07:30:00,1,2"],
    ],
)
def test_a_time_that_the_first_batch_lacked_is_still_read(harness, bodies):
    for body in bodies:
        post(harness, body + "\n")
    assert harness.request("GET", f"{PATH}/windows").json()["windows"][0]["start"] == "2024-03-04T07:00:00Z"
