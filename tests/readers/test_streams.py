"""A stream has one schema, so its sum does not depend on its cuts, and a stray record harms no others."""

import gzip
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from schatten import InvalidInput
from schatten_readers.messages import MessageReader
from schatten_readers.options import Options
from schatten_readers.schema import Schema, key_of
from tests.support.reading import TEXT, read

VISIT = '192.0.2.1 - - [04/Mar/2024:07:30:00 +0000] "GET /a HTTP/1.1" 200 7 "-" "A/1 (KHTML, like Gecko)"'
LINES = {
    "csv": "h1,p1,1",
    "pairs": "h1,p1",
    "words": "error code 500",
    "access": VISIT,
    "json": '{"src": "a", "dst": "b"}',
    "list": '["a", "b", 500]',
    "key=value": "src=a dst=b n=1",
}


def test_a_later_batch_has_no_header_if_the_first_had_none():
    stream = Schema()
    read("big,dog\nbig,car\nred,dog\n", stream=stream)
    assert read("from,to\nto,start\n", stream=stream)[0] == [("from", "to", 1), ("to", "start", 1)]
    assert read("cold,tea\nhot,milk\n", stream=stream)[0] == [("cold", "tea", 1), ("hot", "milk", 1)]
    assert read("dst,src\nb,a\n", stream=stream)[0] == [("a", "b", 1)]


def test_the_separator_and_the_width_stay():
    stream = Schema()
    read("a,b,1\n", stream=stream)
    assert read("dst,src,-0.5\n", stream=stream)[0] == [("dst", "src", -0.5)]
    assert read("a;x,b;y,2\n", stream=stream)[0] == [("a;x", "b;y", 2)]
    for other in ("a;b;1\n", "a,b\n"):
        with pytest.raises(InvalidInput, match="cells where 3 are expected"):
            read(other, stream=stream)
    assert read("a;b;4\n", stream=stream, separator=";")[0] == [("a", "b", 4)]


def test_a_reading_that_an_earlier_release_stored_still_holds():
    stored = {"uses": {"0": "row", "1": "col", "3": "delta"}, "absent": [], "names": None, "time_by_looks": False}
    header = list(enumerate(["user", "item", "ts", "stars"]))
    stream = Schema({key_of(4, header, False, None, None, True): json.dumps(stored)}.get)
    assert read("user,item,ts,stars\na,b,1,4\n", stream=stream)[0] == [("a", "b", 4)]


def test_records_with_other_fields_do_not_take_the_first_ones_defaults():
    stream = Schema()
    bodies = [{"src": "a", "dst": "b"}, {"src": "a", "dst": "b", "weight": 2}, {"user": "c", "item": "d", "rating": 3}]
    assert [read(json.dumps(body), stream=stream)[0][0][2] for body in bodies] == [1, 2, 3]
    with pytest.raises(InvalidInput, match="may be the weight"):
        read(json.dumps({"src": "a", "dst": "b", "weight": 2, "count": 3}), stream=stream)


def counts(batches, **reading):
    """Read each batch of messages as a worker does, and return the counts of updates and of skipped messages."""
    stored, updates, skipped = {}, 0, 0
    for batch in batches:
        stream = Schema(stored.get, "bus")
        messages = [one.encode() if isinstance(one, str) else one for one in batch]
        for decoded in MessageReader(Options(TEXT, stream=stream, **reading), None).read(messages, int):
            updates, skipped = updates + sum(len(part) for _, part in decoded.parts), skipped + decoded.skipped
        stored |= stream.added
    return updates, skipped


@given(
    st.permutations(list(LINES)),
    st.lists(st.lists(st.booleans(), min_size=1, max_size=6), max_size=4),
    st.integers(0, 9),
)
def test_stray_messages_are_bad_and_harm_no_others(order, later, at):
    good, stray = LINES[order[0]], LINES[order[1]]
    first = [good] * 9
    first.insert(at, stray)
    first.insert(1, LINES[order[2]])
    batches = [first, *([good if is_good else stray for is_good in batch] for batch in later)]
    total = sum(batch.count(good) for batch in batches)
    assert counts(batches, skip_bad_lines=True) == (total, sum(map(len, batches)) - total)


def test_a_source_of_compressed_bodies_takes_no_text():
    assert counts([[gzip.compress(b"src,dst\na,b\n")] * 2 + ["a,b"]], skip_bad_lines=True) == (2, 1)


@pytest.mark.parametrize(
    ("message", "reading", "cause"),
    [("1,2,3,4", {}, "4 unnamed columns"), (LINES["json"], {"where": "src + 'x'::date[]"}, "where")],
)
def test_a_fault_of_the_reading_is_not_skipped_message_by_message(message, reading, cause):
    with pytest.raises(InvalidInput, match=cause):
        counts([[message] * 5], skip_bad_lines=True, **reading)


def test_a_size_does_not_stand_in_for_a_key_that_is_missing():
    with pytest.raises(InvalidInput, match="do not say which are the row and the col"):
        read("dst,bytes\nbob,1500\ncy,2000\n")


def test_a_message_may_be_a_list_of_records_on_one_line():
    assert counts([[json.dumps({"Records": [{"src": "a", "dst": "b"}] * 3})] * 2]) == (6, 0)
