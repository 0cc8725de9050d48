"""Debezium's change events leave the matrix equal to the table."""

import json
from collections import Counter

import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from schatten import InvalidInput
from schatten_readers.inputs import read_bytes
from schatten_readers.options import Options
from schatten_readers.schema import Schema
from schatten_sketches.spec import Spec
from tests.support.reading import parquet, read


def rating(key, user, item, value):
    return {"id": key, "user_id": user, "item_id": item, "rating": value}


def event(op, before, after, connector="postgresql"):
    return {"before": before, "after": after, "source": {"connector": connector, "ts_ms": 1_700_000_000_000}, "op": op}


def as_lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


def total(data, **options):
    sums = Counter()
    for row, col, delta in read(data, Spec(), **options)[0]:
        sums[row, col] += delta
    return {key: value for key, value in sums.items() if value}


SMALL = st.integers(1, 3)


@given(st.lists(st.tuples(SMALL, st.none() | st.tuples(SMALL, SMALL, SMALL)), min_size=1), st.booleans(), st.booleans())
def test_the_matrix_follows_the_table(writes, with_schema, filtered):
    table, events = {}, []
    for key, values in writes:
        before, table[key] = table.get(key), values and rating(key, *values)
        if before or values:
            events += [event("c" if not before else "u" if values else "d", before, table[key])] + [None] * (not values)
    events = [{"schema": {"type": "struct"}, "payload": one} if with_schema and one else one for one in events]
    expected = Counter()
    for row in filter(None, table.values()):
        expected[row["user_id"], row["item_id"]] += row["rating"] * (row["rating"] > filtered)
    assert total(as_lines(events), where="rating > 1" if filtered else None) == +expected


@pytest.mark.parametrize(
    "save",
    [as_lines, lambda rows: pd.DataFrame(rows).to_csv(index=False), lambda rows: parquet(pa.Table.from_pylist(rows))],
)
def test_an_unwrapped_delete_is_taken_back_in_any_format(save):
    rows = [rating(n, n, n, 2) | {"__deleted": flag} for n, flag in ((1, "false"), (2, "false"), (1, "true"))]
    assert total(save(rows * 400)) == {(2, 2): 800}
    assert total(save(rows), select="user_id as row, 7 as col") == {(2, 7): 1}


def test_an_operation_alone_marks_a_delete():
    assert total("src,dst,amount,__op\n1,2,5,c\n1,2,5,d\n3,4,1,r\n") == {(3, 4): 1}


def test_a_first_delete_far_into_a_file_is_taken_back():
    assert total(as_lines([rating(1, 1, 1, 2)] * 5000 + [rating(1, 1, 1, 2) | {"__deleted": True}])) == {(1, 1): 9998}


@pytest.mark.parametrize(
    ("change", "advice"),
    [
        (event("u", None, rating(1, 1, 1, 3)), "REPLICA IDENTITY FULL"),
        (event("d", rating(1, 0, 0, 0), None), "REPLICA IDENTITY FULL"),
        (event("d", {"id": 1}, None, "mysql"), "binlog_row_image=FULL"),
        (event("d", rating(1, 1, 1, 0), None), "REPLICA IDENTITY FULL"),
        (event("d", {"user_id": 1, "item_id": 1}, None, "mysql"), "binlog_row_image=FULL"),
        (event("t", None, None), "truncated"),
        (rating(1, 1, 1, 3) | {"__op": "u"}, "ExtractNewRecordState"),
    ],
)
def test_a_change_without_its_old_row_names_the_setting(change, advice):
    with pytest.raises(InvalidInput, match=f"line 2.*{advice}"):
        total(as_lines([event("c", None, rating(1, 1, 1, 2)), change]))


def test_a_row_is_taken_back_at_its_own_time_or_else_at_that_of_the_change():
    def times(row):
        (batch,) = read_bytes(as_lines([event("d", row, None)]).encode(), Options(Spec(), timed=True))
        return batch.times.tolist()

    assert times(rating(1, 1, 1, 2)) == [1_700_000_000]
    assert times(rating(1, 1, 1, 2) | {"created_at": 1_600_000_000_000_000}) == [1_600_000_000]


def test_a_delete_is_taken_back_under_a_reading_that_other_records_fixed():
    stream, row = Schema(), {"id": 9, "src": 1, "dst": 2, "price": 7}
    assert total(as_lines([{"src": 1, "dst": 2}]), stream=stream) == {(1, 2): 1}
    assert total(as_lines([event("d", row, None)]), stream=stream) == {(1, 2): -1}
    assert total(as_lines([event("u", row, row | {"dst": 3})]), stream=stream) == {(1, 2): -1, (1, 3): 1}


def test_a_tombstone_may_be_alone_in_its_batch():
    options = {"stream": Schema(source="log"), "media_type": "application/x-ndjson"}
    batches = None, event("d", rating(1, 1, 1, 2), None), None
    assert [total(as_lines([one]), **options) for one in batches] == [{}, {(1, 1): -2}, {}]
