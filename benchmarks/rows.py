"""What whole rows cost: taking them in, beside numpy's X.T @ X; and a window's verdict, in time and in memory."""

import threading
import time

import numpy as np
import psutil

from benchmarks.measure import megabytes, running, seconds
from schatten_sketches.findings.activity import activity_of
from schatten_sketches.findings.judge import Judge, Rules
from schatten_sketches.settings import MatrixSettings
from schatten_sketches.timeline.figures import figures_of
from tests.support.embeddings import sketch_of

WINDOWS = 27


def rows_of(count, width, rng, dtype=np.float32):
    return (rng.normal(size=(count, width)) * np.arange(1, width + 1) ** -0.5).astype(dtype)


def intake(count, width, rng):
    for dtype in (np.float64, np.float32):
        rows = rows_of(count, width, rng, dtype)
        ours = seconds(lambda rows=rows: sketch_of(rows, size=width), 5)
        theirs = seconds(lambda rows=rows: rows.T @ rows, 5)
        print(f"width {width}, {dtype.__name__}: {count / ours:,.0f} rows/s; numpy {count / theirs:,.0f}")


def verdict(width, rng):
    judge, times = None, []
    for number in range(WINDOWS):
        state = sketch_of(rows_of(2000, width, rng), size=width)._state
        began = time.perf_counter()
        judge = judge or Judge(Rules(state.spec, 3600, MatrixSettings()))
        figures_of(state)
        judge.judge([activity_of(state, number, 3600)])
        times.append(time.perf_counter() - began)
    print(f"width {width}: a window's figures and verdict take {np.median(times[-3:]):.2f} s")


def memory(width, rng):
    def watch():
        while not done.wait(0.03):
            peaks.append((psutil.Process(service.process.pid).memory_info().rss / 1e6, megabytes(service.process.pid)))

    done, peaks, began = threading.Event(), [], time.monotonic()
    with running(max_memory="1GiB") as service:
        matrix = service.create(kind="rows", shape=(None, width), window="1h")
        at_rest = psutil.Process(service.process.pid).memory_info().rss / 1e6
        watcher = threading.Thread(target=watch)
        watcher.start()
        for number in range(WINDOWS):
            kept = 1 if number < WINDOWS - 1 else np.arange(width) < 64
            matrix.append_rows(rows_of(1000, width, rng) * kept, time=3600 * number)
        while service.client.findings(type="drift") == []:
            time.sleep(1)
        done.set()
        watcher.join()
    own, total = np.max(peaks, axis=0)
    print(f"width {width}: {WINDOWS} windows were taken in and judged in {time.monotonic() - began:.0f} s")
    print(f"  under a limit of 1 GiB, the coordinator went from {at_rest:,.0f} MB at rest to {own:,.0f} MB")
    print(f"  all processes took up to {total:,.0f} MB")


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    for shape in ((100_000, 384), (50_000, 768), (10_000, 4096)):
        intake(*shape, generator)
    verdict(768, generator)
    memory(4096, generator)
