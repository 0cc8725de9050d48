"""What the benchmarks share."""

import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import numpy as np
import psutil
from matplotlib.figure import Figure

from tests.support.matrices import stream
from tests.support.processes import ROOT, Service, family

BATCH = 250_000
VERTICES = 2_000_000


def seconds(work, repeats=1, clock=time.perf_counter):
    """Return the shortest time of `repeats` runs."""
    best = np.inf
    for _ in range(repeats):
        started = clock()
        work()
        best = min(best, clock() - started)
    return best


def batches(count, vertices=VERTICES):
    rng = np.random.default_rng(0)
    return [stream(BATCH, rng, vertices) for _ in range(count // BATCH)]


def feed(sketch, stream):
    for batch in stream:
        sketch.update(*batch)


@contextmanager
def running(**settings):
    with tempfile.TemporaryDirectory() as folder, Service(folder, **settings) as service:
        yield service


def send(service, matrix, bodies):
    """Post the bodies over four connections, and return when every batch is acknowledged."""
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda body: service.post(matrix, content=body).raise_for_status(), bodies))


def megabytes(pid):
    total = 0
    for process in family(pid):
        with suppress(psutil.NoSuchProcess):
            total += process.memory_info().rss
    return total / 1e6


@contextmanager
def figure(name, columns):
    page = Figure(figsize=(4.2 * columns, 3.6), dpi=110, layout="constrained")
    yield page.subplots(1, columns)
    page.savefig(ROOT / "docs" / "images" / f"{name}.png")
