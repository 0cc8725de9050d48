"""The service against the minimal server in `floor_server.py`, on the same bodies: the best of alternating runs."""

import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import httpx
import psutil

from benchmarks.measure import BATCH, batches, running, send
from tests.support.processes import ROOT, arrow, background, free_port, wait_for

UPDATES, ROUNDS = 20_000_000, 5


def cpu_seconds(groups):
    return {name: sum(sum(process.cpu_times()[:2]) for process in group) for name, group in groups.items()}


def measured(work, groups):
    """Return the seconds that `work` took, and the CPU seconds of each group of processes and each stage it reports."""
    before, began = cpu_seconds(groups), time.perf_counter()
    stages = work() or {}
    elapsed = time.perf_counter() - began
    return elapsed, {name: after - before[name] for name, after in cpu_seconds(groups).items()} | stages


@contextmanager
def floor_server(folder):
    """Yield its process, and a function that sends it some bodies and returns the CPU seconds of each stage."""

    def send_all(bodies):
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda body: floor.post("/", content=body), bodies))
        return floor.get("/").json()

    command = sys.executable, "-m", "benchmarks.floor_server", (port := free_port())
    with (
        background(*command, folder=folder, env={"PYTHONPATH": str(ROOT)}) as server,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=60) as floor,
    ):
        wait_for(lambda: floor.get("/").is_success)
        yield server, send_all


def main():
    def to_the_service():
        send(service, matrix, bodies)
        matrix.schatten(2)

    bodies, sender = [arrow(*batch) for batch in batches(UPDATES)], [psutil.Process()]
    with running() as service, floor_server(service.folder) as (server, to_the_floor):
        matrix, workers = service.create(), [psutil.Process(one["pid"]) for one in service.workers()]
        sides = {
            "floor": (partial(to_the_floor, bodies), {"sender": sender, "server": [psutil.Process(server.pid)]}),
            "service": (
                to_the_service,
                {"sender": sender, "coordinator": [psutil.Process(service.process.pid)], "workers": workers},
            ),
        }
        runs = [{name: measured(*side) for name, side in sides.items()} for _ in range(ROUNDS)]
    best = {name: min((run[name] for run in runs), key=lambda result: result[0]) for name in sides}
    for name, (elapsed, spent) in best.items():
        stages = ", ".join(f"{stage} {1e9 * seconds / (len(bodies) * BATCH):.1f}" for stage, seconds in spent.items())
        print(f"{name}: {UPDATES / elapsed / 1e6:.1f} M updates/s; CPU ns for an update: {stages}")
    print(f"the service takes {best['service'][0] / best['floor'][0]:.2f} times as long")


if __name__ == "__main__":
    main()
