"""Ingest with integer keys and with addresses: durable, as Arrow and as CSV; and in the library."""

import argparse
import time
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from benchmarks.measure import batches, feed, running, seconds, send
from schatten import Sketch
from tests.support.reading import ipc

UPDATES = 20_000_000


def addresses(indices):
    octets = (pa.array(indices >> shift & 255).cast(pa.string()) for shift in (16, 8, 0))
    return pc.binary_join_element_wise("10", *octets, ".")


def csv(table):
    sink = pa.BufferOutputStream()
    pyarrow.csv.write_csv(table, sink, pyarrow.csv.WriteOptions(quoting_style="none"))
    return sink.getvalue().to_pybytes()


def rate(count, work, clock=time.perf_counter):
    return f"{count / seconds(work, 3, clock) / 1e6:6.1f}"


def post(service, keys, bodies):
    """Send the bodies, and return when every update is in an answer."""
    matrix = service.create(keys=keys)
    send(service, matrix, bodies)
    matrix.schatten(2)
    matrix.delete()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hosts", type=int, nargs="+", default=[2_000_000, 500])
    print("M updates/s: durable, as Arrow; as CSV; Sketch.update on one core")
    with running() as service:
        for hosts in parser.parse_args().hosts:
            integers = batches(UPDATES, hosts)
            texts = [(addresses(i), addresses(j), d) for i, j, d in integers]
            for keys, stream in (("integer", integers), ("text", texts)):
                tables = [pa.table(list(columns), ["row", "col", "delta"]) for columns in stream]
                rates = [rate(UPDATES, partial(post, service, keys, list(map(form, tables)))) for form in (ipc, csv)]
                rates.append(rate(UPDATES, partial(feed, Sketch(keys=keys), stream), time.process_time))
                print(f"{hosts:9,} hosts, {keys:7}", *rates, flush=True)


if __name__ == "__main__":
    main()
