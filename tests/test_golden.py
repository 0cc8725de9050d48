"""What each format wrote must open whole in every later release. The files under golden/ never change."""

import lzma
import shutil

import numpy as np
import pytest

from schatten import Sketch
from tests.support.in_process import Harness
from tests.support.incidents import usual, watched
from tests.support.power import power_cuts
from tests.support.processes import ROOT, Service
from tests.support.streams import HOUR, T

pytestmark = pytest.mark.slow

GOLDEN = ROOT / "tests" / "golden"
FORMATS = ["format-1", "format-2"]
SPECS = {
    "exact": {"shape": (3, 3), "symmetric": True},
    "general": {"size": 16, "seed": 5},
    "one-sided": {"shape": (None, 3), "size": (12, 3), "blocks": 3},
    "text": {"size": 16, "keys": "text"},
    "psd": {"size": 16, "kind": "psd"},
    "sparse": {"size": 64, "kind": "sparse"},
    "rows": {"size": 16, "kind": "rows"},
}


def made_today(name):
    """diag(3, 0, 4)."""
    sketch, keys = Sketch(**SPECS[name]), ["zoë", "a key of several words"] if name == "text" else [0, 2]
    if name == "rows":
        sketch.append_rows([[3, 0, 0], [0, 0, 4]])
    else:
        sketch.update(keys, keys, [3, 4])
    return sketch


HOURS = ["2024-03-04T09:00:00Z", "2024-03-04T10:00:00Z", "2024-03-04T11:00:00Z"]
PAGES = {"entries": 3, "sketch": 3000}  # pages that one sender visits in an hour: under the entry limit, and over it


def visits(form):
    """Zoë's visit to the shop stands far above the rest."""
    pages = [f"page {n}" for n in range(PAGES[form])]
    return ["zoë"] + ["bob"] * len(pages), ["the shop", *pages], [1000] + [1] * len(pages)


def visits_today(form):
    (sketch := Sketch(size=32, keys="text")).update(*visits(form))
    return sketch


def require_the_visit(target, times=1):
    (vector,) = target.singular_vectors(limit=1)
    assert (vector.rows[0][0], vector.cols[0][0]) == ("zoë", "the shop")
    assert vector.value.lower <= 1000 * times <= vector.value.upper


def require_exact_since_format_2(matrix, format_):
    if matrix.spec["kind"] == "general" and not matrix.spec["shape"]:
        assert (matrix.schatten(1).method == "exact") == (format_ != "format-1")


@pytest.mark.parametrize("format_", FORMATS)
@pytest.mark.parametrize("name", SPECS)
def test_an_old_sketch_file_opens(name, format_):
    stored = Sketch.from_bytes((GOLDEN / format_ / f"{name}.sketch").read_bytes())
    require_exact_since_format_2(stored, format_)
    assert np.array_equal(stored._state.values, made_today(name)._state.values)
    assert (stored.spec, stored.updates, float(stored.schatten(2))) == (
        made_today(name).spec,
        2,
        pytest.approx(5, rel=0.05),
    )


@pytest.mark.parametrize("format_", FORMATS)
def test_an_old_data_directory_opens(tmp_path, format_):
    """Each matrix had a keyed batch before the checkpoint; then, in the log, another and a posted sketch."""
    shutil.copytree(GOLDEN / format_ / "data", tmp_path / "data")
    with Service(tmp_path, workers=1, idempotency_seconds=1e12) as service:
        versions = {matrix["name"]: matrix["version"] for matrix in service.client.matrices()}
        if format_ != "format-1":  # one more matrix, whose page is a file
            del versions["large"]
            (expected := Sketch(size=16)).update(range(10_000), 0)
            assert service.client.matrix("large").export().to_bytes() == expected.to_bytes()
        assert versions == dict.fromkeys(SPECS, 3)
        for name in SPECS:
            require_exact_since_format_2(matrix := service.client.matrix(name), format_)
            assert np.array_equal(matrix.export()._state.values, 3 * made_today(name)._state.values)
        for key, version in (("checkpointed", 1), ("logged", 2)):
            reply = service.post(
                service.client.matrix("general"),
                content="0,0,3\n2,2,4" + "\n0,0,0" * 300 * (version - 1),
                headers={"Idempotency-Key": key},
            )
            assert reply.json()["version"] == version


@pytest.mark.parametrize("form", PAGES)
def test_a_sketch_file_with_keys_opens(form):
    stored = Sketch.from_bytes((GOLDEN / "format-3" / f"{form}-with-keys.sketch").read_bytes())
    assert stored.to_bytes() == visits_today(form).to_bytes()
    require_the_visit(stored)


def test_a_data_directory_with_windows_and_keys_opens(tmp_path):
    """Two windows are kept. The first two hours had the visits before the checkpoint, and the last two after it."""
    shutil.copytree(GOLDEN / "format-3" / "data", tmp_path / "data")
    with Service(tmp_path, workers=1) as service:
        for form in PAGES:
            matrix, once = service.client.matrix(form), visits_today(form)
            assert (matrix.info()["since"], matrix.info()["version"]) == (HOURS[1], 4)
            assert [(w["start"], w["updates"]) for w in matrix.windows()] == [
                (HOURS[1], 2 * once.updates),
                (HOURS[2], once.updates),
            ]
            for view, times in ((matrix, 4), (matrix.during(*HOURS[1:]), 2), (matrix.during(HOURS[2]), 1)):
                assert np.array_equal(view.export()._state.values, times * once._state.values)
                require_the_visit(view, times)


@pytest.mark.parametrize(("format_", "least_steps"), [("format-1", 15), ("format-2", 8)])
def test_a_migration_may_lose_power_at_any_step(tmp_path, format_, least_steps):
    for folder, cut in power_cuts(tmp_path, GOLDEN / format_ / "data", more_than=least_steps):
        with cut, Harness(folder):
            pass
        with Harness(folder) as harness:
            for name in SPECS:
                assert np.array_equal(harness.total(name)[0].values, 3 * made_today(name)._state.values)
        assert not (folder / "checkpoints").exists()


def test_format_3_may_lose_power_at_any_step_of_its_migration(tmp_path):
    for folder, cut in power_cuts(tmp_path, GOLDEN / "format-3" / "data", more_than=3):
        with cut, Harness(folder):
            pass
        with Harness(folder) as harness:
            for form in PAGES:
                assert np.array_equal(harness.total(form)[0].values, 4 * visits_today(form)._state.values)
                assert harness.coordinator.catalogue[form].metadata.updated


def test_a_data_directory_with_settings_and_findings_opens(tmp_path):
    """Zoë scanned in hour 28. Hour 29 is a sketch in a page; hour 30 is in the log, in a record with metadata."""
    shutil.copytree(GOLDEN / "format-4" / "data", tmp_path / "data")
    with Harness(tmp_path / "data") as harness:
        info = harness.request("GET", "/v1/matrices/calls").json()
        assert [info[name] for name in ("reading", "max_entries", "lateness", "ignore", "least")] == [
            {"columns": "row,col,delta,time"},
            100,
            "5m",
            [{"col": "10.9.0.0/16"}],
            50,
        ]
        assert harness.coordinator.catalogue["calls"].metadata.values["a fact"] == [1, "two"]
        found = harness.request("GET", "/v1/findings?type=reach").json()["findings"]
        assert [(one["start"], one["rows"][0]) for one in found][-1] == ("2023-11-15T04:00:00Z", "zoë")
        sketched = harness.request("GET", "/v1/matrices/calls/history?row=bob").json()["windows"]
        assert [(window["whole"], window["most"]) for window in sketched] == [(False, 3000), (False, 3000)]


def test_a_sketch_file_with_the_sum_of_its_rows_and_their_precision_opens():
    """Its rows are n (1, 2, 3) / 7 + (0, 0, 1) for n from 1 to 20, in single precision."""
    stored = Sketch.from_bytes((GOLDEN / "format-4" / "rows-with-sums.sketch").read_bytes())
    assert (stored.rank(), stored.rank(center=True), stored._state.precision) == (2, 1, 24)
    assert stored.schatten(2, center=True) == pytest.approx((665 * 14) ** 0.5 / 7)


def test_a_data_directory_with_errors_by_cell_and_a_pushed_file_opens(tmp_path):
    """A file of three updates was pushed before the checkpoint. Then 10^18 was added to a cell, and taken back."""
    shutil.copytree(GOLDEN / "format-5" / "data", tmp_path / "data")
    (path := tmp_path / "flows.csv").write_text("src,dst,count\na,b,0.5\nc,d,0.25\ne,f,2\ng,h,4\n")
    with Service(tmp_path, workers=1) as service:
        matrix = service.client.matrix("flows")
        assert {one["row"]: one["value"] for one in matrix.entries()["entries"]} == {"a": 0.5, "c": 0.25, "e": 2}
        assert (matrix.rank().lower, matrix.rank().upper) == (2, 4)
        pushed = service.cli("push", "flows", "-", "--key", "golden", input=path.read_text())
        assert "1 updates added to flows; 3 were there" in pushed.stdout
    with Harness(tmp_path / "data") as harness:  # hours 0, 1 and 5 were dropped, the last by a batch in the log
        first = T // HOUR
        dropped = (first, first + 2), (first + 5, first + 6)
        assert harness.run(harness.snapshot("hours")).timeline.horizon == (first + 6, dropped)


def test_a_data_directory_with_incidents_and_waiting_notices_opens(tmp_path):
    """Eve's scan was acknowledged and noted, and a source has an error. The receiver has taken neither notice."""
    shutil.copytree(GOLDEN / "format-6" / "data", tmp_path / "data")
    with watched(tmp_path / "data") as service:
        service.wait_minutes(1)
        (incident,) = service.incidents()
        said = [incident[name] for name in ("key", "state", "verdict", "note")]
        assert said == ["eve", "acknowledged", "real", "blocked at the gate"]
        assert service.told() == ["reach by eve in m", "A source of m has an error"]
        assert [(one["id"], one["state"]) for one in service.live(*[usual()] * 3)] == [(incident["id"], "resolved")]


def test_the_findings_of_format_4_become_incidents_that_wake_nobody(tmp_path):
    shutil.copytree(GOLDEN / "format-4" / "data", tmp_path / "data")
    with watched(tmp_path / "data") as service:
        service.wait_minutes(60 * 24 * 30)
        assert ("zoë", "resolved") in [(one["key"], one["state"]) for one in service.incidents()]
        assert service.told() == []


def test_a_database_of_format_1_opens(postgres):
    """It has all of format 6. Matrix "pieces" had a large and a small window before a checkpoint, and again after."""
    dump = lzma.decompress((GOLDEN / "postgres-1" / "dump.sql.xz").read_bytes()).decode()
    with watched(postgres.restored(dump)) as service:
        assert [one["note"] for one in service.incidents()] == ["blocked at the gate"]
        (expected := Sketch(size=16)).update([*range(10_000), 0] * 2, 0)
        assert np.array_equal(service.total("pieces")[0].values, expected._state.values)
        assert service.run(service.snapshot("pieces")).timeline.numbers == [0, 1, 2, 3]
        assert all(service.run(service.add("pieces", 0, 0, 1, key=b"%d" % n, time=n))[1] for n in range(4))
