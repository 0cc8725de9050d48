"""`scan`: finding the unusual windows of a file and their keys, with no service."""

import json
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from schatten import InvalidInput, scan
from schatten._local import spool
from schatten_readers.decode import checks
from schatten_sketches.timeline.times import time_of, written
from tests.support.processes import run
from tests.support.streams import HOUR, T, hosts, story

ATTACKERS = set(hosts(range(9000, 9008)))


@pytest.fixture(scope="module")
def frame():
    return story(np.random.default_rng(0))


def figures(windows):
    return [(w["start"], w["updates"], float(w["frobenius"]), round(float(w["top"]), 9), w["score"]) for w in windows]


def test_a_scan_agrees_with_the_service_when_shuffled_and_spilled_to_disk(frame, service, monkeypatch, tmp_path):
    (matrix := service.create(keys="text", window="1h")).update(frame)
    monkeypatch.setattr(spool, "MAX_BYTES_IN_MEMORY", 50_000)
    frame.sample(frac=1, random_state=0).to_parquet(path := tmp_path / "shuffled.parquet", row_group_size=3000)
    found = scan(path, "1h")
    assert figures(found) == figures(matrix.windows())
    (unusual,) = (window for window in found if window["unusual"])
    assert (unusual["start"], len(dict(unusual["rows"]).keys() & ATTACKERS)) == (written(T + 60 * HOUR), 5)


def test_the_keys_of_a_window_past_its_entry_limit_come_from_the_sketch(rng):
    rows, cols = np.c_[rng.integers(10, 10**6, (2, 60_000)), [[7], [8]]]
    (window,) = scan({"row": rows, "col": cols, "delta": np.r_[np.ones(60_000), 500], "time": 0 * rows}, 1, size=128)
    assert (window["top"].method, dict(window["rows"]).keys(), dict(window["cols"]).keys()) == ("spectrum", {7}, {8})


def test_a_scan_finds_embeddings_that_collapse_to_one_direction(rng):
    vectors = [rng.normal(size=16) * (1 if n < 2800 else 4 * (np.arange(16) == 5)) for n in range(3000)]
    found = scan(pd.DataFrame({"ts": T + 36 * np.arange(3000), "vector": vectors}), "1h", kind="rows", shape=(None, 16))
    assert (found[28]["unusual"], found[28]["cols"]) == (True, [(5, pytest.approx(1))])


@pytest.mark.parametrize(
    ("count", "span", "seconds"), [(300_000, 4000, 60), (300_000, 86_400, 300), (3000, 86_400, 1800)]
)
def test_a_round_window_length_is_chosen_whatever_the_order(count, span, seconds, rng):
    times = np.r_[T + np.arange(count) * span // count, 0]  # one stray time must not stretch the windows
    assert count < 10_000 or count > checks.BATCH
    for ordered in (times, rng.permutation(times)):
        found = scan({"row": 0 * times, "col": 0 * times, "time": ordered})
        assert time_of(found[0]["end"]) == seconds
        assert [window["updates"] for window in found] == np.unique(times // seconds, return_counts=True)[1].tolist()


def test_a_scan_refuses_missing_times_and_too_many_windows():
    with pytest.raises(InvalidInput, match="needs the time of every update"):
        scan([(0, 0, 1)])
    with pytest.raises(InvalidInput, match="longer window"):
        scan({"row": np.zeros(200_000), "col": np.zeros(200_000), "time": T + np.arange(200_000)}, 1)


def test_the_scan_command_escapes_formulas_and_control_characters_in_keys(frame, tmp_path):
    renamed = frame.replace(dict.fromkeys(hosts(range(9000, 9008)), "=cmd|x,@y\x1b[2J\t$a$<"))
    result = run(
        "schatten", "scan", "-", "--window", "1h", "--plot", tmp_path / "a.svg", input=renamed.to_csv(index=False)
    )
    heads, first, *others = (line.split("\t") for line in result.stdout.splitlines())
    assert (heads[6:], first[0], first[5]) == (
        ["rows", "cols", "findings"],
        written(T + 60 * HOUR),
        "unusual, largest norm",
    )
    assert first[6].startswith("'=cmd|x,'@y\\x1b[2J\\t$a$< (1)")
    assert "volume: The count of src '=cmd|x,'@y\\x1b[2J\\t$a$< came to" in first[8]
    assert not others
    assert ElementTree.parse(tmp_path / "a.svg").getroot().tag.endswith("svg")


def test_the_scan_command_reports_the_chosen_window_and_prints_json(frame, tmp_path):
    frame.to_csv(path := tmp_path / "flows.csv.gz", index=False)
    result = run("schatten", "scan", path, "--json")
    assert "windows of 1h were chosen" in result.stderr
    windows = json.loads(result.stdout)["windows"]
    worst = max(windows, key=lambda window: window["score"] or 0)
    assert sum(window["updates"] for window in windows) == len(frame)
    assert (worst["rows"][0]["key"] in ATTACKERS, worst["top"]["method"], len(worst["cols"])) == (True, "exact", 5)


def test_stray_times_in_1970_change_neither_the_window_nor_the_verdicts(frame, rng):
    strays = frame.sample(frac=0.01, random_state=0).assign(ts=lambda some: rng.integers(0, 10**7, len(some)))
    clean, spoiled = (scan(one) for one in (frame, pd.concat([frame, strays])))
    assert [(w["start"], w["score"]) for w in spoiled[-len(clean) :]] == [(w["start"], w["score"]) for w in clean]
