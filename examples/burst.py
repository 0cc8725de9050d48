"""Spots a coordinated burst in network traffic, among windows of a minute. Needs a running service.

Each minute brings 30,000 flows. In one, 30 hosts all scan the same 30 addresses: only 3% more flows, none of them
heavy, but together a block of rank one.
"""

import time

import numpy as np

from schatten import Client

rng = np.random.default_rng(0)
start = time.time() - 3600


def hosts(numbers):
    return [f"10.{n >> 16}.{n >> 8 & 255}.{n & 255}" for n in numbers.tolist()]


with Client() as client:
    traffic = client.create("example-traffic", keys="text", window="1m")
    for minute in range(30):
        sources, targets = rng.integers(0, 5000, 30_000), rng.integers(0, 500_000, 30_000)
        if minute == 27:
            sources = np.r_[sources, np.repeat(range(9000, 9030), 30)]
            targets = np.r_[targets, np.tile(range(30), 30)]
        traffic.update(hosts(sources), hosts(targets), time=start + 60 * minute)

    # Traffic with no structure spreads over thousands of singular values. A burst gathers in one.
    for window in traffic.windows(limit=5):
        figures = (
            f"{window['updates']} flows, largest singular value {window['top']:4.1f}, score {window['score']:4.1f}"
        )
        print(f"{window['start']}: {figures}" + "  BURST" * window["unusual"])
        if window["unusual"]:
            (vector,) = traffic.during(window["start"], window["end"]).singular_vectors(limit=30)
            print(
                f"  {vector.rows[0][0]} and {len(vector.rows) - 1} other hosts account for {vector.row_share:.0%} of it"
            )
    traffic.delete()
