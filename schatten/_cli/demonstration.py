"""The demo: sends two generated streams with known answers through a real service."""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import scipy.sparse

from schatten._cli.report import interval_cells, notable, print_table
from schatten._client import Client
from schatten_sketches.arrays import Array
from schatten_sketches.errors import Unavailable
from schatten_sketches.questions import Entropy, KyFan, Query, Question, Rank, Schatten, StableRank
from schatten_sketches.questions.spectrum import Spectrum
from schatten_sketches.timeline.times import written

# The first stream is random network traffic, with a burst in which every attacker calls every victim.
MINUTES = 40  # the length of the stream, with a window for each minute
BURST_MINUTE = 33  # the minute that has the burst, counted from 0
FLOWS_PER_MINUTE = 20_000  # on average
HOSTS = 1_000_000  # the number of addresses that sources and targets are drawn from
ATTACKERS, VICTIMS = 12, 15  # the numbers of sources and of targets in the burst

# The second stream is the Kronecker product of two random sparse matrices, its factors.
FACTOR_SIZE = 600  # each factor has up to this many rows and columns
FACTOR_ENTRIES = 2500  # the ones that are added to each factor, some in the same position
CANCELLED_UPDATES = 1_000_000  # extra updates that are added and later subtracted, to show that deletions work

QUESTIONS: dict[str, Question] = {
    "Schatten-1": Schatten(1),
    "Schatten-2": Schatten(2),
    "Schatten-4": Schatten(4),
    "Schatten-inf": Schatten(np.inf),
    "Ky Fan 10": KyFan(10),
    "Ky Fan 100": KyFan(100),
    "stable rank": StableRank(),
    "entropy": Entropy(),
    "rank": Rank(),
}


def run() -> None:
    print("Starting a service…", flush=True)
    with _service() as url, Client(url) as client:
        client.create("warm-up").update([0], [0], [0])  # returns once a worker is up
        _find_a_burst(client)
        _measure_a_large_matrix(client)


def _find_a_burst(client: Client) -> None:
    rng, start = np.random.default_rng(0), (int(time.time()) // 60 - MINUTES) * 60
    attackers, victims = (rng.choice(HOSTS, count, replace=False) for count in (ATTACKERS, VICTIMS))
    traffic = client.create("traffic", keys="text", window="1m")
    for minute in range(MINUTES):
        sources, targets = rng.integers(0, HOSTS, (2, int(rng.normal(FLOWS_PER_MINUTE, FLOWS_PER_MINUTE / 50))))
        if minute == BURST_MINUTE:
            sources, targets = np.r_[sources, attackers.repeat(VICTIMS)], np.r_[targets, np.tile(victims, ATTACKERS)]
        traffic.update(_addresses(sources), _addresses(targets), time=start + 60 * minute)
    print(f"\n{MINUTES} minutes of traffic, with about {FLOWS_PER_MINUTE:,} flows in each.")
    increase = ATTACKERS * VICTIMS / FLOWS_PER_MINUTE
    print(f"In one, {ATTACKERS} hosts all call the same {VICTIMS}: only {increase:.1%} more flows.\n")

    unusual = [window for window in traffic.windows() if window["unusual"]]
    rows = [["when", written(start + 60 * BURST_MINUTE), ", ".join(window["start"] for window in unusual) or "never"]]
    for window in unusual[:1]:
        (vector,) = traffic.during(window["start"], window["end"]).singular_vectors(limit=100)
        for name, planted, keys in (("who", attackers, vector.rows), ("whom", victims, vector.cols)):
            named, true = {str(key) for key, _ in notable(keys)}, set(_addresses(planted))
            found = f"{len(named & true)} of those, and {len(named - true)} others"
            rows.append([name, f"{min(true)} and {len(true) - 1} more", found])
    print_table(["", "planted", "found"], rows)


def _addresses(hosts: Array) -> list[str]:
    return [f"10.{n >> 16}.{n >> 8 & 255}.{n & 255}" for n in hosts.tolist()]


def _random_factor(rng: np.random.Generator) -> scipy.sparse.csr_array:
    # Cubing skews the indices towards 0. That makes a few rows and columns heavy, and so a few singular values large.
    indices = (FACTOR_SIZE * rng.random((2, FACTOR_ENTRIES)) ** 3).astype(int)
    return scipy.sparse.coo_array((np.ones(FACTOR_ENTRIES), indices)).tocsr()


def _measure_a_large_matrix(client: Client) -> None:
    """Compare the estimates for a Kronecker product with the true values.

    It has a huge shape and known singular values: the products of those of its factors.
    """
    rng = np.random.default_rng(0)
    factors = [_random_factor(rng) for _ in range(2)]
    left, right = (sigma[sigma > 1e-9] for sigma in (np.linalg.svdvals(factor.toarray()) for factor in factors))
    truth, a = Spectrum.of(np.outer(left, right).ravel()), scipy.sparse.kron(*factors, format="coo")
    extra_rows, extra_cols = rng.integers(0, min(a.shape), (2, CANCELLED_UPDATES))
    print(f"\nA {a.shape[0]:,} × {a.shape[1]:,} matrix with {a.nnz:,} entries.", flush=True)
    matrix, started = client.create("large"), time.monotonic()
    count = matrix.update(extra_rows, extra_cols, 50) + matrix.update(a) + matrix.update(extra_rows, extra_cols, -50)
    print(f"Sent {count:,} updates in {time.monotonic() - started:.1f} s; {CANCELLED_UPDATES:,} of them delete others.")
    print(f"The sketch takes {matrix.info()['bytes'] / 1e6:.1f} MB.\n")
    rows = []
    for name, question in QUESTIONS.items():
        answer, true = matrix._answers(Query(question))[0], question.of(truth)
        inside = "yes" if answer.lower <= true <= answer.upper else "no"
        rows.append([name, f"{true:.6g}", *interval_cells(answer), inside])
    print_table(["", "true", "estimate", "95% interval", "method", "in interval"], rows)


@contextmanager
def _service() -> Iterator[str]:
    environment = {name: value for name, value in os.environ.items() if not name.startswith("SCHATTEN_")}
    with tempfile.TemporaryDirectory() as folder:
        flags = ["--port", "0", "--workers", "2", "--data-dir", folder]
        command = [sys.executable, "-P", "-m", "schatten", "serve", *flags]
        with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as process:
            try:
                output = ""
                for line in process.stderr or ():
                    output += line
                    ready = re.search(r"ready on (\S+)", line)
                    if ready:
                        yield ready[1]
                        return
                raise Unavailable(f"the service did not start:\n{output}")
            finally:
                process.terminate()
                process.communicate()
