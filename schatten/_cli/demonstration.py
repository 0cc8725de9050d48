"""The demo: a Kronecker product has a huge shape and known singular values, the products of its factors'."""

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

from schatten._cli.report import interval_cells, print_table
from schatten._client import Client
from sketches.errors import Unavailable
from sketches.questions import Entropy, KyFan, Query, Question, Rank, Schatten, StableRank
from sketches.spectrum import Spectrum

FACTOR, ENTRIES, DECOYS = 600, 2500, 1_000_000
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
    rng = np.random.default_rng(0)
    factors = [
        scipy.sparse.coo_array((np.ones(ENTRIES), (FACTOR * rng.random((2, ENTRIES)) ** 3).astype(int))).tocsr()
        for _ in range(2)
    ]
    left, right = (sigma[sigma > 1e-9] for sigma in (np.linalg.svdvals(factor.toarray()) for factor in factors))
    truth, a = Spectrum.of(np.outer(left, right).ravel()), scipy.sparse.kron(*factors, format="coo")
    decoy_rows, decoy_cols = rng.integers(0, min(a.shape), (2, DECOYS))
    print(f"A {a.shape[0]:,} × {a.shape[1]:,} matrix with {a.nnz:,} entries. Starting a service…", flush=True)
    with _service() as url, Client(url) as client:
        matrix = client.create("demo")
        matrix.update([0], [0], [0])  # returns once a worker is up
        started = time.monotonic()
        count = (
            matrix.update(decoy_rows, decoy_cols, 50) + matrix.update(a) + matrix.update(decoy_rows, decoy_cols, -50)
        )
        print(f"Sent {count:,} updates in {time.monotonic() - started:.1f} s; {DECOYS:,} of them delete others.")
        print(f"The sketch takes {matrix.info()['bytes'] / 1e6:.1f} MB.\n")
        rows = []
        for name, question in QUESTIONS.items():
            answer, true = matrix._answers(Query(question))[0], question.of(truth)
            inside = "yes" if answer.lower <= true <= answer.upper else "no"
            rows.append([name, f"{true:.6g}", *interval_cells(answer), inside])
    print_table(["", "true", "estimate", "95% interval", "method", "holds"], rows)


@contextmanager
def _service() -> Iterator[str]:
    environment = {name: value for name, value in os.environ.items() if not name.startswith("SCHATTEN_")}
    with tempfile.TemporaryDirectory() as folder:
        command = [
            sys.executable,
            "-P",
            "-m",
            "schatten",
            "serve",
            "--port",
            "0",
            "--workers",
            "2",
            "--data-dir",
            folder,
        ]
        with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as process:
            try:
                said = ""
                for line in process.stderr or ():
                    said += line
                    if ready := re.search(r"ready on (\S+)", line):
                        yield ready[1]
                        return
                raise Unavailable(f"the service did not start:\n{said}")
            finally:
                process.terminate()
                process.communicate()
