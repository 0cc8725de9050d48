"""The time to a first answer, and the memory of a service that is idle."""

import sys
import time

from benchmarks.measure import batches, running, seconds, send
from tests.support.processes import arrow, family, run


def command(*words):
    """Return a command's time and peak memory, as text.

    A small process starts it, since a child's peak memory counts its parent's.
    """
    script = """
import resource, statistics, subprocess, sys, timeit
times = timeit.repeat(lambda: subprocess.run(sys.argv[1:], capture_output=True, check=True), number=1, repeat=21)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(f"median {statistics.median(times):.2f} s, best {min(times):.2f} s, {peak / 1e6:.0f} MB", end="")
"""
    return run(sys.executable, "-c", script, *words, check=True).stdout


def idle(service):
    time.sleep(3)
    sizes = [process.memory_info().rss / 1e6 for process in family(service.process.pid)]
    return f"{sum(sizes):.0f} MB: {', '.join(f'{size:.0f}' for size in sizes)}"


def main():
    with running() as service:
        path = service.folder / "three.csv"
        path.write_text("ann,bob,3\nbob,cy,4\ncy,ann,5\n")
        print("idle:", idle(service))
        print("--help:", command("schatten", "--help"))
        print("estimate of three lines:", command("schatten", "estimate", path))
        matrix = service.create()
        send(service, matrix, [arrow(*batch) for batch in batches(20_000_000)])
        matrix.ky_fan(10)
        print("idle after 20 M updates:", idle(service))
        service.stop()
        print(f"serve to ready: {seconds(service.start):.1f} s")


if __name__ == "__main__":
    main()
