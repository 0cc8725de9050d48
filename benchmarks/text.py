"""Text keys beside integer ones: in a `Sketch`, and through the service as Arrow and as CSV."""

import time
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from benchmarks.measure import BATCH, batches, feed, running, seconds, send
from schatten import Sketch
from tests.support.processes import arrow


def addresses(indices):
    octets = (pa.array(indices >> shift & 255).cast(pa.string()) for shift in (16, 8, 0))
    return pc.binary_join_element_wise("10", *octets, ".")


def csv(rows, cols, deltas):
    table, options = (
        pa.table({"row": rows, "col": cols, "delta": deltas}),
        pyarrow.csv.WriteOptions(quoting_style="none"),
    )
    pyarrow.csv.write_csv(table, sink := pa.BufferOutputStream(), options)
    return sink.getvalue().to_pybytes()


def post(service, matrix, bodies):
    send(service, matrix, bodies)
    matrix.schatten(2)


def main():
    integers = batches(10_000_000)
    streams = {"integer": integers, "text": [(addresses(i), addresses(j), d) for i, j, d in integers]}
    print("M updates/s: Sketch.update on one core; durable, as Arrow; as CSV")
    with running() as service:
        for keys, stream in streams.items():
            spent = [seconds(partial(feed, Sketch(keys=keys), stream), 4, time.process_time)]
            for encode in (arrow, csv):
                bodies = [encode(*batch) for batch in stream]
                spent.append(seconds(partial(post, service, service.create(keys=keys), bodies), 4))
            print(f"{keys:8}", *(f"{len(stream) * BATCH / one / 1e6:6.1f}" for one in spent), flush=True)


if __name__ == "__main__":
    main()
