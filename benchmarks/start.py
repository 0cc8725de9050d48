"""The time to a first answer, and the memory of a service that is idle."""

import os
import subprocess
import sys
import time

import numpy as np

from benchmarks.measure import batches, running, seconds, send
from tests.support.processes import ENV, arrow, family
from workers.idle import PERIOD


def command(*words):
    times, peak = [], 0
    for _ in range(11):
        started = time.perf_counter()
        process = subprocess.Popen(words, env=os.environ | ENV, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        assert status == 0
        times.append(time.perf_counter() - started)
        peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return f"{np.median(times):.2f} s, {peak / 1e6:.0f} MB"


def idle(service):
    time.sleep(3 * PERIOD)
    sizes = [process.memory_info().rss / 1e6 for process in family(service.process.pid)]
    return f"{sum(sizes):.0f} MB: {', '.join(f'{size:.0f}' for size in sizes)}"


def main():
    with running() as service:
        (path := service.folder / "three.csv").write_text("ann,bob,3\nbob,cy,4\ncy,ann,5\n")
        print("idle:", idle(service))
        print("--help:", command("schatten", "--help"))
        print("estimate of three lines:", command("schatten", "estimate", path))
        send(service, matrix := service.create(), [arrow(*batch) for batch in batches(20_000_000)])
        matrix.ky_fan(10)
        print("idle after 20 M updates:", idle(service))
        service.process.terminate()
        service.process.wait()
        print(f"serve to ready: {seconds(service.start):.1f} s")


if __name__ == "__main__":
    main()
