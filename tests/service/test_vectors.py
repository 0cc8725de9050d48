"""Names reach the answer by every way into the service, and outlast a crash."""

import json

import dask.dataframe
import numpy as np
import pandas as pd
import pytest

from schatten import RemoteMatrix, Sketch
from tests.support.processes import Service, problem
from tests.support.streams import HOUR, T, hosts

pytestmark = pytest.mark.slow

SPEC = {"keys": "text", "size": 64}


@pytest.fixture
def frame(rng):
    """Each of two hours outgrows its entries, and has a heavy edge of its own."""
    rows, cols = (hosts(side) for side in rng.integers(0, 10**6, (2, 16_000)))
    noise = pd.DataFrame({"row": rows, "col": cols, "delta": 1, "time": T + HOUR * (np.arange(16_000) % 2)})
    heavy = pd.DataFrame([("ann", "bob", 900, T), ("zoë", "東京", 400, T + HOUR)], columns=noise.columns)
    return pd.concat([noise[:3000], heavy, noise[3000:]], ignore_index=True)


def top_keys(view):
    (vector,) = view.singular_vectors()
    return [key for key, _ in vector.rows + vector.cols]


def at_the_edge(matrix, frame):
    with matrix.edge() as edge:
        edge.update(frame)


def by_partitions(matrix, frame):
    matrix.update_partitions(dask.dataframe.from_pandas(frame, 3))


def by_merging(matrix, frame):
    for time, part in frame.groupby("time"):
        (sketch := Sketch(**SPEC)).update(part)
        matrix.merge(sketch, time=time)


@pytest.mark.parametrize("send", [RemoteMatrix.update, at_the_edge, by_partitions, by_merging])
def test_each_range_has_its_own_names(service, frame, send):
    send(matrix := service.create(**SPEC, window="1h"), frame)
    assert top_keys(matrix) == top_keys(matrix.export("keys")) == top_keys(matrix.during(T, T + 1)) == ["ann", "bob"]
    assert top_keys(matrix.during(T + HOUR)) == top_keys(matrix.during(half_life="10m")) == ["zoë", "東京"]
    assert top_keys(matrix.during(T + HOUR).minus(matrix, offset="1h")) == ["ann", "bob"]


def test_names_come_back_from_a_checkpoint_and_from_the_log(tmp_path, frame):
    with Service(tmp_path, workers=1) as service:
        (matrix := service.create(**SPEC, window="1h")).update(frame[frame.time == T])
        service.stop()
        service.start()
        matrix.update(frame[frame.time > T])
        service.crash()
        service.start()
        assert [top_keys(matrix.during(start, start + 1)) for start in (T, T + HOUR)] == [
            ["ann", "bob"],
            ["zoë", "東京"],
        ]


def test_singular_vectors_appear_in_the_reply_and_the_query_command(service):
    matrix = service.create(keys="text", window="1h")
    matrix.update(["+1", "007"], "x", [3, -4], time=T)
    first, second = service.get(matrix, "singular-vectors", k=2, limit=1, start=T).json()["vectors"]
    assert (first["rows"], first["cols"]) == ([{"key": "007", "weight": 0.8}], [{"key": "x", "weight": -1}])
    assert (first["row_share"], first["value"]["version"], "start" in first["value"]) == (pytest.approx(0.64), 1, True)
    assert (second["rows"], second["col_share"], second["value"]["estimate"]) == ([], 0, 0)
    assert "step" in problem(service.get(matrix, "singular-vectors", last="1h", step="1h"), 422)
    assert "1\t5\trow\t'+1\t-0.600" in service.cli("query", matrix.name, "--vectors", 1).stdout
    assert (
        json.loads(service.cli("query", matrix.name, "--vectors", 1, "--json").stdout)["vectors"][0]["row_share"] == 1
    )
