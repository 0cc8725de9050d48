"""Ingest of a realistic stream, with addresses and times, into windows with findings on; and of simpler streams.

DuckDB groups the same bodies by window and pair, in memory and on both cores. That is neither durable nor bounded.
"""

import argparse
import time
from functools import partial

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from benchmarks.measure import BATCH, batches, feed, running, seconds, send
from schatten import Sketch
from tests.support.reading import ipc

UPDATES, PER_WINDOW, FIRST = 20_000_000, 5_000_000, 1_700_000_040
GROUPING = "CREATE OR REPLACE TABLE sums AS SELECT time // 60, row, col, sum(delta) FROM {} GROUP BY ALL"


def addresses(indices):
    octets = (pa.array(indices >> shift & 255).cast(pa.string()) for shift in (16, 8, 0))
    return pc.binary_join_element_wise("10", *octets, ".")


def csv(table):
    sink = pa.BufferOutputStream()
    pyarrow.csv.write_csv(table, sink, pyarrow.csv.WriteOptions(quoting_style="none"))
    return sink.getvalue().to_pybytes()


def tables(stream, is_timed):
    for number, columns in enumerate(stream):
        times = {"time": FIRST + 60 * (BATCH * number + np.arange(BATCH)) // PER_WINDOW} if is_timed else {}
        yield pa.table(dict(zip(("row", "col", "delta"), columns, strict=True)) | times)


def rate(count, work, clock=time.perf_counter):
    return f"{count / seconds(work, 3, clock) / 1e6:6.1f}"


def post(service, spec, bodies):
    """Send the bodies, and return when every update is in an answer and every window has been judged."""
    matrix = service.create(**spec)
    send(service, matrix, bodies)
    matrix.windows() if "window" in spec else matrix.schatten(2)
    matrix.delete()


def by_duckdb(folder, timed):
    path = folder / "stream.csv"
    whole = pa.concat_tables(timed)
    path.write_bytes(csv(whole))
    with duckdb.connect() as database:
        database.register("whole", whole)
        return [rate(len(whole), partial(database.sql, GROUPING.format(source))) for source in ("whole", f"'{path}'")]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hosts", type=int, nargs="+", default=[2_000_000, 500])
    print("M updates/s: durable, as Arrow; as CSV; Sketch.update on one core")
    with running() as service:
        for hosts in parser.parse_args().hosts:
            integers = batches(UPDATES, hosts)
            texts = [(addresses(i), addresses(j), d) for i, j, d in integers]
            for name, stream, spec in (
                ("integers", integers, {}),
                ("addresses", texts, {"keys": "text"}),
                ("addresses, windows", texts, {"keys": "text", "window": "1m"}),
            ):
                own = list(tables(stream, "window" in spec))
                rates = [rate(UPDATES, partial(post, service, spec, list(map(form, own)))) for form in (ipc, csv)]
                if "window" not in spec:
                    rates.append(rate(UPDATES, partial(feed, Sketch(**spec), stream), time.process_time))
                print(f"{hosts:9,} hosts, {name:20}", *rates, flush=True)
            print(f"{hosts:9,} hosts, {'DuckDB':20}", *by_duckdb(service.folder, own), flush=True)


if __name__ == "__main__":
    main()
