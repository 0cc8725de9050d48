"""Windows from the client, the edge, a cluster and the command line."""

import json
import time
from datetime import UTC, datetime, timedelta

import dask.dataframe
import numpy as np
import pandas as pd
import pytest

from schatten import InvalidInput, RemoteMatrix, Sketch
from schatten_sketches.timeline.times import time_of, written
from tests.support.streams import HOUR, T


@pytest.fixture
def frame(rng):
    """The first hour outgrows its entries at size 16."""
    hours = rng.permutation(np.r_[np.zeros(5000, int), rng.integers(1, 6, 300)])
    rows, cols = rng.integers(0, 10**6, (2, len(hours)))
    return pd.DataFrame({"row": rows, "col": cols, "time": pd.to_datetime(T + HOUR * hours + 9, unit="s")})


def require_each_in_its_window(matrix, frame, since=0):
    for start, part in frame.groupby(frame.time.dt.floor("h")):
        if time_of(start) >= since:
            (expected := Sketch(size=16)).update(part.row, part.col)
            assert matrix.during(start, start + timedelta(hours=1)).export().to_bytes() == expected.to_bytes()
    assert matrix.info()["updates"] == len(frame)


def by_update(matrix, frame):
    matrix.update(frame.row, frame.col, time=frame.time)


def at_the_edge(matrix, frame):
    with matrix.edge() as edge:
        edge.update(frame[:2000])
        edge.update(frame.row[2000:], frame.col[2000:], time=frame.time[2000:])


def by_partitions(matrix, frame):
    matrix.update_partitions(dask.dataframe.from_pandas(frame, 3))


@pytest.mark.parametrize("keep", [1440, 2])
@pytest.mark.parametrize("send", [by_update, at_the_edge, by_partitions])
def test_each_update_lands_in_its_window(service, frame, send, keep):
    send(matrix := service.create(size=16, window=timedelta(hours=1), keep=keep), frame)
    assert matrix.info()["since"] == (written(T + 4 * HOUR) if keep == 2 else None)
    require_each_in_its_window(matrix, frame, T + 4 * HOUR if keep == 2 else 0)


def test_the_edge_stamps_an_update_when_it_comes_and_not_when_it_leaves(service, monkeypatch):
    matrix = service.create(window="1h")
    with matrix.edge() as edge, monkeypatch.context() as patch:
        patch.setattr(time, "time", lambda: T)
        edge.update(0, 0)
    assert [window["start"] for window in matrix.windows()] == [written(T)]


def test_ranges_series_and_differences_of_a_windowed_matrix(service):
    matrix, midnight = service.create(window="1h"), datetime.fromtimestamp(T, UTC)
    matrix.update([0, 1], [0, 1], [3, 4], time=[midnight, T + HOUR])
    (sketch := Sketch()).update(2, 2, 6)
    matrix.merge(sketch * 2, time="2023-11-14T02:30:00Z")
    matrix.update(3, 3, 100)
    morning = matrix.during(midnight, T + 3 * HOUR)
    assert [float(answer) for answer in morning.series("1h").schatten(1)] == [3, 4, 12]
    assert (float(morning.schatten(2)), morning.rank().end) == (13, written(T + 3 * HOUR))
    assert float(matrix.during(last="1m").schatten(1)) == 100
    assert float(matrix.during(T + HOUR, T + 2 * HOUR).minus(matrix, offset="1h").schatten(2)) == 5
    assert [float(window["top"]) for window in morning.windows(limit=2)] == [4, 12]
    with pytest.raises(InvalidInput, match="time has 3 items, but there are 2"):
        matrix.update([0, 1], [0, 1], time=[T, T, T])
    assert matrix.info()["version"] == 3


def rows_by_list(matrix, frame):
    matrix.append_rows(frame[["a", "b"]].to_numpy().tolist(), time=frame.ts)


def rows_at_the_edge(matrix, frame):
    with matrix.edge() as edge:
        edge.append_rows(frame)


@pytest.mark.parametrize("send", [rows_by_list, RemoteMatrix.append_rows, rows_at_the_edge, by_partitions])
def test_each_row_lands_in_the_window_of_its_own_time(service, send):
    matrix = service.create(kind="rows", shape=(None, 2), window="1h")
    send(matrix, pd.DataFrame({"a": [3.0, 0, 4], "b": [0, 5.0, 0], "ts": [T, T + HOUR, T + 1]}))
    assert [(window["updates"], float(window["top"])) for window in matrix.windows()] == [(2, 5), (1, 5)]


def test_an_edge_holds_few_windows_and_drops_none(service):
    matrix = service.create(kind="rows", size=512, window="1h", keep=2)
    with matrix.edge(every=1000) as edge:
        service.client.create(matrix.name, kind="rows", size=512, keep=100)
        edge.append_rows(np.ones((12, 1)), time=T + HOUR * np.arange(12))
        assert matrix.info()["updates"] == 8
    assert (matrix.info()["since"], matrix.during(T).export().updates) == (None, 12)


def test_the_commands_push_query_list_and_export_windows(service, frame, tmp_path):
    frame.to_csv(path := tmp_path / "flows.csv", index=False)
    pushed = service.cli("push", "timed", path, "--window", "1h", "--keep", 5, "--size", 16)
    assert f"dropped its windows before {written(T + HOUR)}" in pushed.stderr
    require_each_in_its_window(service.client.matrix("timed"), frame, T + HOUR)
    counts = frame.groupby("time").size().tolist()[1:]

    listed = [line.split("\t") for line in service.cli("windows", "timed").stdout.splitlines()[1:]]
    assert [cells[:2] for cells in listed] == [[written(T + h * HOUR), str(n)] for h, n in enumerate(counts, 1)]
    hours = "--start", T + HOUR, "--end", written(T + 3 * HOUR)
    series = json.loads(service.cli("query", "timed", *hours, "--step", "1h", "--json").stdout)["schatten"]["2"]
    assert [answer["estimate"] ** 2 for answer in series] == pytest.approx(counts[:2])
    assert "Schatten-2\t0\t" in service.cli("query", "timed", "--last", "15m").stdout
    assert "no windows" in service.cli("export", "timed", *hours, "-o", tmp_path / "part").stderr
    assert Sketch.from_bytes((tmp_path / "part").read_bytes()).updates == sum(counts[:2])
