"""What a key touched, and what it did before."""

import numpy as np
import pytest

from schatten import InvalidInput, Sketch
from schatten_sketches.timeline.times import written
from tests.support.streams import HOUR, T


@pytest.fixture(scope="module")
def calls(service):
    """Zoë calls in hours 0, 1 and 2. Hour 2 has so many other calls that it is a sketch, and so is the total."""
    matrix = service.create(keys="text", window="1h", size=32, max_entries=100)
    matrix.update([("zoë", "bob", 3, T), ("zoë", "cy", -7, T), ("al", "bob", 1, T), ("zoë", "bob", 2, T + HOUR)])
    with matrix.edge() as edge:
        edge.update(["zoë"] * 3000, [f"host {n}" for n in range(3000)], time=T + 2 * HOUR)
    return matrix


def triples(reply):
    return [tuple(entry.values()) for entry in reply["entries"]], reply["whole"]


def test_entries_come_largest_first(calls):
    early = calls.during(T, T + 2 * HOUR)
    assert triples(early.entries()) == ([("zoë", "cy", -7), ("zoë", "bob", 5), ("al", "bob", 1)], True)
    assert triples(early.entries(col="bob", limit=1)) == ([("zoë", "bob", 5)], True)
    assert triples(early.entries("al", "cy")) == ([], True)


def test_a_sketched_window_gives_its_sample_and_says_that_it_is_not_whole(calls):
    found, whole = triples(calls.entries("zoë", limit=5000))
    assert (found[:2], whole, len(found)) == ([("zoë", "cy", -7), ("zoë", "bob", 5)], False, 2 + 1024)
    assert all(col.startswith("host ") and value == 1 for _, col, value in found[2:])


def test_a_history_gives_no_figure_of_a_sketch_as_exact(calls):
    first, second, third = calls.history("zoë")
    assert first == {"start": written(T), "total": -4, "partners": 2, "whole": True}
    assert (second["total"], third["total"], third["partners"], third["whole"]) == (2, None, None, False)
    assert (third["most"], third["partners_about"]) == (3000, pytest.approx(3000, rel=0.15))
    assert [window["start"] for window in calls.history("al")] == [written(T)]


def test_windows_answer_for_a_key_when_their_sum_has_become_a_sketch(service):
    matrix = service.create(window="1h", max_entries=100)
    matrix.update(np.arange(300) % 60, np.arange(300), time=T + HOUR * (np.arange(300) // 60))
    assert triples(matrix.entries(7)) == ([(7, 7 + 60 * hour, 1) for hour in range(5)], True)
    matrix.configure(keep=2)
    assert not matrix.entries(7)["whole"]


def test_a_small_shape_keeps_every_entry_and_a_symmetric_one_has_both_triangles(service):
    (matrix := service.create(shape=(3, 3), symmetric=True)).update([0, 0, 1], [1, 2, 2], [1, 2, 3])
    assert triples(matrix.entries(2)) == ([(2, 1, 3), (2, 0, 2)], True)


def test_a_question_that_has_no_meaning_is_refused(service, calls):
    for ask, cause in (
        (calls.history, "give row or col"),
        (lambda: service.create().history(1), "created with a window"),
        (lambda: service.create().entries("x"), "must be an index"),
        (service.create(kind="rows").entries, "has no entries"),
    ):
        with pytest.raises(InvalidInput, match=cause):
            ask()


def test_the_commands_lead_from_a_finding_to_its_cause(service):
    def lines(*arguments):
        return [line.split("\t") for line in service.cli(*arguments, check=True).stdout.splitlines()[1:]]

    matrix = service.create(keys="text", window="1h")
    matrix.update([("web", "db", 1, T + HOUR * hour) for hour in range(30)])
    matrix.update("=evil", [f"host {n:02}" for n in range(50)], time=T + 28 * HOUR)
    start, summary = written(T + 28 * HOUR), "'=evil reached 50 new cols in 1h; about 1 was expected"
    assert [(row[0], row[2], row[4]) for row in lines("findings", matrix.name)] == [(start, "reach", summary)]
    assert len(lines("entries", matrix.name, "--row", "=evil", "--start", start)) == 50
    assert lines("history", matrix.name, "--row", "=evil") == [[start, "50", "50"]]


LONG = "/search?q=" + "é" * 300


@pytest.mark.parametrize(
    ("key", "form"),
    [
        (LONG, LONG),
        (LONG, LONG[:131] + "…"),
        ("x" * 400, "x" * 253 + "…"),
        ("10.9.0.7", "10.9.0.0/24"),
        ("backup-7", "backup-*"),
        ("1.2.3/99", "1.2.3/99"),
        ("=a\x1b\u202e\n", "'=a\\x1b\\u202e\\n"),
        ("a\u202eb", "a\\u{202e}b"),
    ],
    ids=["long", "cut within a character", "cut", "network", "glob", "no network", "in a pipe", "in the dashboard"],
)
def test_a_key_is_found_and_ignored_in_each_of_its_forms(service, key, form):
    matrix = service.create(keys="text", window="1h", most=5)
    matrix.update([("a", key, 3, T), ("b", key, 4, T), ("a", "10.9.1.7", 1, T)])
    assert (matrix.entries(col=form)["count"], matrix.during(T, T + 1).entries("b", form)["count"]) == (2, 1)
    assert matrix.history(col=form) == [{"start": written(T), "total": 7, "partners": 2, "whole": True}]
    assert len(service.client.findings(matrix.name)) == 1
    if form != "1.2.3/99":  # as a rule, that is taken for a mistyped network
        matrix.configure(ignore=[{"col": form}])
        assert service.client.findings(matrix.name) == []


def test_a_key_that_looks_like_a_pattern_is_only_itself(service):
    matrix = service.create(keys="text", window="1h")
    matrix.update([("a", "/p/q", 1, T), ("a", "/p?q", 2, T + HOUR), ("b", "/p-q", 4, T + HOUR)])
    assert triples(matrix.entries(col="/p?q")) == ([("a", "/p?q", 2)], True)
    assert [[one["total"] for one in matrix.history(col=form)] for form in ("/p?q", "/p*")] == [[2], [1, 6]]


def test_a_pattern_is_not_whole_where_names_are_forgotten():
    (sketch := Sketch(keys="text")).update(["10.9.0.1"], ["db"])
    assert Sketch.from_bytes(sketch.to_bytes()).entries("10.9.0.0/24")["whole"] is False
    assert sketch.entries("10.9.0.0/24")["count"] == 1
