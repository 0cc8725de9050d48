"""200 M updates from Parquet, on one single-threaded Dask worker and on two; and the cost of posting a sketch."""

import os
import tempfile
import threading
from pathlib import Path

import distributed
import numpy as np
import pyarrow as pa
import pyarrow.parquet

from benchmarks.measure import megabytes, running, seconds
from schatten import Sketch, sketch_partitions
from schatten._client.wire import sketch_post
from tests.support.matrices import stream

FILES, GROUPS, ROWS = 10, 20, 1_000_000


def write(folder):
    """Write the Parquet files, and return the sketch of the same updates, made by streaming."""
    rng, streamed = np.random.default_rng(0), Sketch()
    schema = pa.schema({"row": pa.int64(), "col": pa.int64(), "delta": pa.float64()})
    for number in range(FILES):
        with pyarrow.parquet.ParquetWriter(folder / f"{number}.parquet", schema, use_dictionary=["delta"]) as writer:
            for _ in range(GROUPS):
                columns = stream(ROWS, rng)
                streamed.update(*columns)
                writer.write_table(pa.table(list(columns), schema=schema))
    return streamed


def on_workers(count, folder, streamed):
    with distributed.Client(
        n_workers=count, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as client:
        sketch_partitions(folder / "0.parquet", client=client)
        pids, sizes, done, results = client.run(os.getpid).values(), [], threading.Event(), []

        def watch():
            while not done.wait(0.2):
                sizes.append(max(map(megabytes, pids)))

        threading.Thread(target=watch).start()
        first = seconds(lambda: results.append(sketch_partitions(folder, client=client)))
        done.set()
        best = min(first, seconds(lambda: sketch_partitions(folder, client=client), 2))
    early, late = (max(half) for half in np.array_split(sizes, 2))
    equal = results[0].to_bytes() == streamed.to_bytes()
    print(f"{count} worker(s): {best:.1f} s; a worker peaks at {early:.0f}, then {late:.0f} MB; equal: {equal}")
    return best


def main():
    with tempfile.TemporaryDirectory() as folder:
        streamed = write(Path(folder))
        print(f"speed-up {on_workers(1, Path(folder), streamed) / on_workers(2, Path(folder), streamed):.2f}")
    with running() as service:
        matrix, body = service.create(), sketch_post(streamed._state).body
        each = (
            seconds(
                lambda: (
                    [service.post(matrix, "sketch", content=body).raise_for_status() for _ in range(40)],
                    matrix.export(),
                )
            )
            / 40
        )
        print(f"a posted sketch: {len(body) / 1e6:.1f} MB on the wire, {1 / each:.0f} a second")


if __name__ == "__main__":
    main()
