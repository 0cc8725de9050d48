"""Time, memory and disk as a stream grows; idle matrices; and what each stage costs."""

import time

import psutil

from benchmarks.measure import BATCH, batches, megabytes, running, seconds, send
from tests.support.processes import arrow


def cpu(process):
    return sum(process.cpu_times()[:2])


def main():
    bodies = [arrow(*batch) for batch in batches(20_000_000)]
    for count in (1, 2):
        with running(workers=count) as service:
            coordinator, workers = (
                psutil.Process(service.process.pid),
                [psutil.Process(w["pid"]) for w in service.workers()],
            )
            matrix, elapsed, disk = service.create(), 0.0, 0
            groups = {"sender": [psutil.Process()], "coordinator": [coordinator], "workers": workers}
            before = {name: sum(map(cpu, group)) for name, group in groups.items()}
            print(f"{count} worker(s)\n  M updates  seconds  coordinator MB  worker MB  most disk MB")
            for step in range(1, 11):
                for start in range(0, len(bodies), 20):
                    elapsed += seconds(lambda m=matrix, part=bodies[start : start + 20]: send(service, m, part))
                    disk = max(disk, service.metric("log_bytes") + matrix.info()["bytes"])
                if step in (1, 2, 5, 10):
                    elapsed += seconds(matrix.export)
                    sizes = (coordinator.memory_info().rss, workers[0].memory_info().rss, disk)
                    print(f"  {20 * step:9}  {elapsed:7.1f}", *(f"{size / 1e6:13.0f}" for size in sizes))
            updates = 10 * len(bodies) * BATCH
            spent = (
                f"{name} {1e9 * (sum(map(cpu, group)) - before[name]) / updates:.1f}" for name, group in groups.items()
            )
            print(f"  {updates / elapsed / 1e6:.1f} M updates/s; CPU ns for an update: {', '.join(spent)}")

    with running(workers=1, checkpoint_seconds=1) as service:
        worker = psutil.Process(service.workers()[0]["pid"])
        for count in (1, 99):
            for _ in range(count):
                matrix = service.create()
                matrix.update([1], [1])
                matrix.export()
            time.sleep(4)
            started = cpu(worker)
            time.sleep(5)
            idle, share = len(service.client.matrices()), (cpu(worker) - started) / 5
            print(f"{idle} idle: worker {megabytes(worker.pid):.0f} MB, {share:.1%} of a core")


if __name__ == "__main__":
    main()
