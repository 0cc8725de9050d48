"""Embeddings in the service and on the command line."""

import json
import time

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from schatten import Conflict, InvalidInput, scan
from schatten_sketches.spec import Spec
from tests.support.embeddings import WIDTH, Model, drifts, hourly, sketch_of, trace_distance
from tests.support.in_process import Harness
from tests.support.processes import problem, run, sample
from tests.support.streams import HOUR, T

pytestmark = pytest.mark.slow

approx = pytest.approx
SPEC = {"kind": "rows", "shape": (None, WIDTH)}


@pytest.fixture(scope="module")
def windows():
    """Another model takes over in hour 28."""
    rng = np.random.default_rng(0)
    first, second = Model(rng), Model(rng)
    return [(first if hour < 28 else second).rows(300).astype(np.float32) for hour in range(31)]


@pytest.fixture
def served(service, windows):
    (matrix := service.create(**SPEC, window="1h")).append_rows(pd.DataFrame(hourly(windows)))
    return matrix


def holding(service, rows):
    (matrix := service.create(**SPEC, seed=9)).append_rows(rows)
    return matrix


def test_the_service_finds_the_same_drift_as_a_scan(served, windows):
    assert drifts(served.windows()) == drifts(scan(hourly(windows), "1h"))
    assert list(drifts(served.windows())) == [28]


def test_a_distance_is_to_the_other_total_unless_it_has_an_offset(served, windows):
    late, (before, now) = served.during(T + 28 * HOUR, T + 29 * HOUR), np.float64(windows[27:29])
    assert float(late.distance(served)) == approx(trace_distance(now, np.concatenate(windows, dtype=float)))
    assert float(late.distance(served, offset="1h")) == approx(trace_distance(now, before))
    assert float(late.distance(served, offset="1h", center=True)) == approx(
        trace_distance(now - now.mean(axis=0), before - before.mean(axis=0))
    )


def test_an_empty_step_in_a_series_of_distances_gets_the_widest_interval(service, served, windows):
    series = served.during(T + 27 * HOUR, T + 32 * HOUR).series("1h").distance(holding(service, windows[27]))
    assert [round(answer) for answer in series[:2]] == [0, 1]
    assert (series[-1].lower, series[-1].upper, "has none" in series[-1].note) == (0, 1, True)


def test_a_hashed_width_is_refused_with_the_size_that_would_do(service):
    wide = service.create(kind="rows", shape=(None, 2000), size=1024)
    for route, params in (("distance", {"to": wide.name}), ("rank", {"center": True})):
        assert "size 2000" in problem(service.get(wide, route, **params), 422)


def test_a_reference_applies_to_past_windows_and_follows_its_rows(service, served, windows):
    reference = holding(service, np.concatenate(windows[28:]))
    assert served.configure(reference=reference)["reference"] == reference.name
    assert list(drifts(served.windows())) == [24, 25, 26, 27]
    reference.append_rows(np.concatenate(windows[28:]), sign=-1)
    reference.append_rows(np.concatenate(windows[:28]))
    assert list(drifts(served.windows())) == [28, 29, 30]
    served.configure(reference=None)
    assert list(drifts(served.windows())) == [28]


def test_a_matrix_cannot_be_deleted_while_it_is_a_reference(service, served, windows):
    served.configure(reference=(reference := holding(service, windows[0])))
    with pytest.raises(Conflict, match=f"the reference of {served.name}"):
        reference.delete()


def test_an_unfit_reference_is_refused(service, served):
    narrow = service.create(kind="rows", shape=(None, 3))
    for name, cause in (("none", "that exists"), (served.name, "another matrix"), (narrow.name, "48 and 3")):
        with pytest.raises(InvalidInput, match=cause):
            served.configure(reference=name)
    assert served.info()["reference"] is None


def test_the_gauge_has_the_last_windows_effective_rank(service):
    matrix = service.create(kind="rows", shape=(None, 3), window="1d")
    matrix.append_rows(np.eye(3), time=time.time() - 86_400)
    matrix.windows()
    start = f'schatten_window_effective_rank{{matrix="{matrix.name}"}}'
    assert float(sample(service.http.get("/v1/metrics"), start)) == approx(3)


def test_the_sum_and_the_precision_of_rows_outlast_a_checkpoint(tmp_path, rng):
    rows = (7 + rng.normal(size=(200, 4)) @ rng.normal(size=(4, WIDTH))).astype(np.float32)
    with Harness(tmp_path) as harness:
        harness.create("m", Spec(**SPEC))
        harness.request("POST", "/v1/matrices/m/sketch", content=sketch_of(rows[:100]).to_bytes())
        harness.request("POST", "/v1/matrices/m/rows", json={"rows": rows[100:].tolist()})
        for step in (harness.restart, harness.checkpoint, harness.restart):
            step()
            ranks = [harness.request("GET", f"/v1/matrices/m/rank?center={flag}").json() for flag in (0, 1)]
            assert [rank["estimate"] for rank in ranks] == [5, 4]


def test_the_commands_scan_query_and_compare_embeddings(service, served, windows, tmp_path):
    pd.DataFrame(hourly(windows)).to_parquet(path := tmp_path / "vectors.parquet")
    np.save(normal := tmp_path / "normal.npy", np.concatenate(windows[:28]))
    for flags, found in (([], [28]), (["--reference", normal], [28, 29, 30])):
        scanned = run("schatten", "scan", path, "--window", "1h", "--json", *flags, check=True)
        assert list(drifts(json.loads(scanned.stdout)["windows"])) == found
    assert "effective rank" in service.cli("query", served.name, "--center", check=True).stdout
    assert "effective rank" in service.cli("windows", served.name, check=True).stdout
    distance = service.cli("distance", served.name, holding(service, windows[0]).name, "--json", check=True)
    assert json.loads(distance.stdout)["distance"]["estimate"] == approx(
        trace_distance(np.concatenate(windows, dtype=float), np.float64(windows[0]))
    )


def test_with_a_half_life_the_mean_is_weighted_as_the_rows_are(service, rng):
    matrix, hours = service.create(kind="rows", shape=(None, 4), window="1h"), rng.normal(size=(3, 500, 4)) + 10
    for hour, rows in enumerate(hours):
        matrix.append_rows(rows, time=3600 * hour)
    rows, weights = np.concatenate(hours), np.repeat([0.25, 0.5, 1], 500)
    centred = weights[:, None] * (rows - np.average(rows, 0, weights**2))
    assert matrix.during(0, 3 * 3600, half_life="1h").gram(center=True) == pytest.approx(centred.T @ centred)
    between = matrix.during(3600, 7200).distance(matrix.during(0, 3600))
    assert between == pytest.approx(trace_distance(hours[1], hours[0]))


def test_push_says_how_to_keep_vectors_whole(service, tmp_path, rng):
    pq.write_table(pa.table(hourly([rng.normal(size=(5, 16))])), path := tmp_path / "vectors.parquet")
    assert "--kind rows --shape -,16" in service.cli("push", "unadvised", path, "--window", "1h").stderr
