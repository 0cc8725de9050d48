"""Flows between addresses, in windows with findings: beside DuckDB's grouping by window and pair, and beside a floor.

The service's floor is `floor_server.py`. That of a scan reads the file, hashes its keys and adds up each window.
"""

import sys
import tempfile
import time
from functools import partial

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.floor import floor_server
from benchmarks.floor_server import updates_in
from benchmarks.measure import BATCH, megabytes, running, seconds, send
from benchmarks.text import addresses
from schatten import scan
from schatten_readers.ahead import ahead
from schatten_sketches.state.entries import Entries
from tests.support.processes import run
from tests.support.reading import ipc

RECORDS, FIRST, HOUR = 10_000_000, 1_699_999_200, 3600
PEAK = "import resource; print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss // 1000)"


def flows(hosts, windows, count=RECORDS):
    rng = np.random.default_rng(0)
    rows, cols = map(addresses, rng.permutation(hosts)[(hosts * rng.random((2, count)) ** 4).astype(np.int64)])
    return pa.table({"row": rows, "col": cols, "time": FIRST + np.arange(count) * HOUR * windows // count})


def grouped(source):
    duckdb.sql(f"SELECT count(*) FROM (SELECT time // {HOUR}, row, col, count(*) FROM source GROUP BY ALL)").fetchall()


def report(name, ours, floor, theirs, memory):
    print(f"{name}: {ours:.2f} s, {memory:.0f} MB; the floor {floor:.2f} s; DuckDB {theirs:.2f} s: {theirs / ours:.2f}")


def durable(hosts, windows):
    def post():
        matrix = service.create(keys="text", window=HOUR)
        send(service, matrix, bodies)
        matrix.windows()
        sizes.append(megabytes(service.process.pid))
        matrix.delete()

    table, sizes = flows(hosts, windows), []
    bodies = [ipc(table.slice(start, BATCH)) for start in range(0, RECORDS, BATCH)]
    with running() as service, floor_server(service.folder) as (_, to_the_floor):
        times = [seconds(work, 5) for work in (post, partial(to_the_floor, bodies), partial(grouped, table))]
    report(f"durable, {hosts:,} hosts in {windows} windows", *times, max(sizes))


def least_scan(path, per_window):
    for batch in ahead(map(updates_in, pq.ParquetFile(path).iter_batches(10 * per_window, use_threads=False))):
        for start in range(0, len(batch), per_window):
            Entries().add(batch[start : start + per_window], per_window)


def scans(folder):
    pq.write_table(flows(5000, 500), path := f"{folder}/flows.parquet")
    works = (
        partial(scan, path, HOUR),
        partial(least_scan, path, RECORDS // 500),
        lambda: grouped(duckdb.read_parquet(path)),
    )
    command = ["schatten", "scan", path, "--window", "1h"]
    in_a_child = f"import subprocess; subprocess.run({command}, capture_output=True, check=True); {PEAK}"
    report("scan", *(seconds(work, 3) for work in works), int(run(sys.executable, "-c", in_a_child).stdout))
    spent = seconds(partial(scan, flows(50, 10_000, 100_000), HOUR), 3, time.process_time)
    print(f"windows of ten updates, in a millisecond of CPU: {10 / spent:.1f}")


if __name__ == "__main__":
    durable(500, 40)
    durable(2_000_000, 4)
    with tempfile.TemporaryDirectory() as own:
        scans(own)
