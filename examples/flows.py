"""Prints a week of made-up network flows as CSV, to try `schatten scan` on.

The traffic rises and falls each day. In one hour, eight hosts all call the same twelve, which adds 3% more flows.
"""

import math
import random
from datetime import UTC, datetime, timedelta

START, HOURS, BURST = datetime(2023, 11, 14, tzinfo=UTC), 168, 110

rng = random.Random(0)
print("time,src,dst,count")
for hour in range(HOURS):
    count = round(1500 * (1.1 - math.cos(2 * math.pi * hour / 24)) * rng.lognormvariate(0, 0.03))
    flows = [(rng.randrange(5000), rng.randrange(5000), 1) for _ in range(count)]
    if hour == BURST:
        flows += [(source, target, 2) for source in range(9000, 9008) for target in range(12)]
    for source, target, weight in flows:
        time = START + timedelta(hours=hour, seconds=rng.randrange(3600))
        print(f"{time:%Y-%m-%dT%H:%M:%SZ},10.0.{source >> 8}.{source & 255},10.0.{target >> 8}.{target & 255},{weight}")
