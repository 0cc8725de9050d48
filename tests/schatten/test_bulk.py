"""Bulk ingest on a real Dask cluster."""

import dask.array
import dask.dataframe
import distributed
import numpy as np
import pandas as pd
import pytest

from schatten import InvalidInput, Sketch, sketch_partitions
from schatten._local import bulk as _bulk
from tests.support.matrices import stream
from tests.support.processes import free_port, run, scheduler, worker

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("dask"), free_port()
    address = f"tcp://127.0.0.1:{port}"
    with (
        scheduler(folder, port),
        worker(folder, address),
        distributed.Client(address, timeout=60, set_as_default=False) as client,
    ):
        yield client


def test_bulk_ingest_equals_the_stream(cluster, service, tmp_path, rng, monkeypatch):
    monkeypatch.setattr(_bulk, "TASK_ROWS", 2000)
    frame = pd.DataFrame(dict(zip(("row", "col", "delta"), stream(20_000, rng), strict=True)))
    expected, folder = Sketch(size=64), tmp_path / "parts"
    expected.update(frame)
    folder.mkdir()
    (folder / "_SUCCESS").write_text("done")
    frame[:15_000].to_parquet(folder / "a.parquet", row_group_size=900)
    frame[15_000:].to_csv(folder / "b.csv.gz")
    for source in (folder, [str(folder / "*.parquet"), folder / "b.csv.gz"], dask.dataframe.from_pandas(frame, 7)):
        assert sketch_partitions(source, client=cluster, size=64).to_bytes() == expected.to_bytes()
    table = dask.array.from_array(frame.to_numpy(), chunks=(3000, 2))
    assert sketch_partitions(table, columns="row,col,delta", size=64).to_bytes() == expected.to_bytes()

    for _ in range(2):
        assert (
            service.cli("push", "bulk", folder, "--scheduler", cluster.scheduler.address, "--size", 64).returncode == 0
        )
    assert service.client.matrix("bulk").export().to_bytes() == expected.to_bytes()

    (folder / "c.csv").write_text("1,2,3\n1,2,x\n")
    failed = run("schatten", "estimate", folder, "--scheduler", cluster.scheduler.address)
    assert (failed.returncode, "c.csv: line 2" in failed.stderr, "Traceback" in failed.stderr) == (1, True, False)


def test_a_dask_array_is_the_matrix_and_a_task_run_again_counts_once(cluster, tmp_path, rng):
    def flaky(block, block_id):
        if block_id == (1, 1) and not (mark := tmp_path / "failed").exists():
            mark.touch()
            raise OSError
        return block

    a, expected = rng.integers(0, 5, (50, 11)), Sketch(size=16)
    expected.update(a)
    with dask.annotate(retries=1):
        source = dask.array.from_array(a, chunks=(20, 3)).map_blocks(flaky, meta=a[:0, :0])
        assert sketch_partitions(source, client=cluster, size=16).to_bytes() == expected.to_bytes()
    assert (tmp_path / "failed").exists()


def test_all_parts_of_a_parquet_file_are_read_alike(cluster, tmp_path, rng, monkeypatch):
    monkeypatch.setattr(_bulk, "TASK_ROWS", 2000)
    rows, cols, deltas = rng.integers(1, 50, (3, 6000))
    table, options = pd.DataFrame({"buyer": rows, "seller": cols, "amount": deltas}), {"size": 64}
    table.to_parquet(path := tmp_path / "sales.parquet", row_group_size=1000)
    for layout in (None, "dense"):
        (expected := Sketch(**options)).update(path, layout=layout)
        assert sketch_partitions(path, client=cluster, layout=layout, **options).to_bytes() == expected.to_bytes()


def test_an_array_does_not_ignore_expressions():
    table = dask.array.from_array(np.array([[1, 2, 3], [4, 5, 6]]), chunks=(1, 2))
    assert sketch_partitions(table, select="column0 as row, column1 as col").schatten(2) == pytest.approx(2**0.5)
    with pytest.raises(InvalidInput, match="where needs records"):
        sketch_partitions(table, where="column0 > 1")


def test_a_file_that_is_named_twice_is_pushed_once(cluster, service, tmp_path):
    (path := tmp_path / "calls.csv").write_text("row,col,delta\n1,2,3\n")
    matrix = service.create()
    done = service.cli("push", matrix.name, tmp_path, path, "--scheduler", cluster.scheduler.address)
    assert (done.returncode, matrix.schatten(2)) == (0, 3), done.stderr
