"""Spots a coordinated burst in network traffic, from the difference between two copies. Needs a running service.

Each minute brings 60,000 flows. In one, 40 hosts all scan the same 50 addresses: only 3% more flows, none of them
heavy, but together a block of rank one.
"""

import numpy as np

from schatten import Client

rng = np.random.default_rng(0)


def hosts(numbers):
    return [f"10.{n >> 16}.{n >> 8 & 255}.{n & 255}" for n in numbers]


with Client() as client:
    traffic = client.create("example-traffic", keys="text")
    for minute in range(1, 6):
        before = traffic.copy("example-traffic-before")
        traffic.update(hosts(rng.integers(0, 5000, 60_000)), hosts(rng.integers(0, 500_000, 60_000)))
        if minute == 4:
            traffic.update(hosts(np.repeat(range(9000, 9040), 50)), hosts(np.tile(range(50), 40)))

        # Traffic with no structure spreads over thousands of singular values. A burst gathers in one.
        change = traffic.minus(before)
        top, spread = change.schatten(np.inf), change.stable_rank()
        alarm = "  BURST" if spread.upper < 100 else ""
        print(f"minute {minute}: largest singular value of the change {top}{alarm}")
        before.delete()
    traffic.delete()
