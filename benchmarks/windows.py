"""What windows cost: ingest, a long range, the list, and a series on one worker and on two."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa

from benchmarks.measure import batches, running, seconds
from tests.support.matrices import stream
from tests.support.processes import arrow
from tests.support.streams import T

WINDOWS, STEPS = 1000, 24


def ingest(service):
    """Measure ingest in time order, with a new window for each five million updates. The variants take turns."""
    stream_, rates = batches(20_000_000), {}
    plain = [arrow(*batch) for batch in stream_]
    stamps = [pa.array(np.full(len(batch[0]), T + 3 * i), pa.timestamp("s")) for i, batch in enumerate(stream_)]
    timed = [arrow(*batch, time=times) for batch, times in zip(stream_, stamps, strict=True)]
    ways = {
        "no windows": (None, [{"content": body} for body in plain]),
        "a time for each request": (60, [{"content": b, "params": {"time": T + 3 * i}} for i, b in enumerate(plain)]),
        "a time for each update": (60, [{"content": body} for body in timed]),
    }
    for name, (window, requests) in 5 * list(ways.items()):
        matrix, started = service.create(window=window), time.perf_counter()
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda request, m=matrix: service.post(m, **request).raise_for_status(), requests))
        matrix.schatten(2)
        rates[name] = max(rates.get(name, 0), 20 / (time.perf_counter() - started))
        matrix.delete()
    for name, rate in rates.items():
        print(f"{name}: {rate:.1f} M updates/s, {rate / rates['no windows']:.2f} of the first")


def long_range(service, count, size):
    """Time queries over one window and over many. No range is asked for twice."""
    rng, matrix = np.random.default_rng(0), service.create(window=1, size=size)
    for window in range(WINDOWS + 30):
        matrix.update(*stream(count, rng), time=T + window)
    matrix.schatten(2)
    time.sleep(10)  # for the sums over runs

    def query(first, length):
        return seconds(lambda: matrix.during(T + first, T + first + length).schatten(np.inf))

    one, many = (np.median([query(first, length) for first in range(1, 30, 4)]) for length in (1, WINDOWS))
    print(f"{count:,} updates a window, size {size}: one window {one:.3f} s, {WINDOWS} windows {many:.3f} s")
    if count < 10_000:
        print(f"  the first list {seconds(matrix.windows):.2f} s, the next {seconds(matrix.windows):.3f} s")
    matrix.delete()


def series(workers):
    with running(workers=workers) as service:
        rng, matrix, other = np.random.default_rng(0), service.create(window=1), service.create()
        for window in range(STEPS):
            matrix.update(*stream(600_000, rng), time=T + window)
        steps = matrix.during(T, T + STEPS).series(1)
        print(f"{STEPS} fits on {workers} worker(s): {seconds(lambda: steps.schatten(np.inf), 3):.1f} s", end="")
        with ThreadPoolExecutor(1) as pool:
            running_series, waits = pool.submit(steps.schatten, np.inf), []
            while not running_series.done():
                waits.append(seconds(lambda: (other.update(0, 0), other.schatten(2))))
                time.sleep(0.05)
        print(
            f"; meanwhile an update and a query take {1000 * np.median(waits):.0f} ms, at worst {1000 * max(waits):.0f}"
        )


def main():
    with running(max_memory="1GiB") as service:
        ingest(service)
        long_range(service, 100, 1024)
        long_range(service, 150_000, 512)
    for workers in (1, 2):
        series(workers)


if __name__ == "__main__":
    main()
