"""Random kills under load. The final sketch must equal an undisturbed one, bit for bit."""

import argparse
import itertools
import threading
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks.measure import running
from schatten import Sketch
from tests.matrices import stream
from tests.processes import kill, wait_for

SHARES = {"one worker": 0.55, "all workers": 0.2, "the coordinator": 0.25}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    kills, rng, done, numbers = (
        parser.parse_args().kills,
        np.random.default_rng(0),
        threading.Event(),
        itertools.count(),
    )

    def batch(number):
        return stream(5000, np.random.default_rng(number))

    def send():
        while not done.wait(0.02):
            matrix.update(*batch(next(numbers)))

    recoveries = defaultdict(list)
    with running(checkpoint_seconds=1) as service, ThreadPoolExecutor(3) as pool:
        matrix = service.create(size=256)
        senders = [pool.submit(send) for _ in range(3)]
        try:
            for victim in rng.choice(list(SHARES), kills, p=list(SHARES.values())):
                workers = wait_for(lambda: len(found := service.workers()) == 2 and found)
                time.sleep(rng.uniform(0, 1))
                started = time.monotonic()
                if victim == "the coordinator":
                    service.crash()
                    service.start()
                else:
                    for worker in workers if victim == "all workers" else [workers[rng.integers(2)]]:
                        kill(worker["pid"])
                wait_for(lambda: service.get(matrix, "schatten", p=2).is_success)
                recoveries[str(victim)].append(time.monotonic() - started)
                wait_for(lambda old=workers: {w["pid"] for w in service.workers()} != {w["pid"] for w in old})
        finally:
            done.set()
        for sender in senders:
            sender.result()
        expected = Sketch(size=256)
        for number in range(count := next(numbers)):
            expected.update(*batch(number))
        equal = matrix.export().to_bytes() == expected.to_bytes()
    for victim, times in recoveries.items():
        print(f"{victim}: {len(times)} kills; answered after {np.median(times):.1f} s, at worst {max(times):.1f} s")
    print(f"{count:,} batches, {expected.updates:,} updates; equal bit for bit: {equal}")
    raise SystemExit(not equal)


if __name__ == "__main__":
    main()
