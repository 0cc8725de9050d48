"""What ten thousand small matrices cost: memory, disk, a checkpoint and a start."""

import time
from concurrent.futures import ThreadPoolExecutor

import psutil

from benchmarks.measure import running, seconds

COUNT = 10_000


def main():
    with running(checkpoint_seconds=3600) as service:

        def resident():
            return psutil.Process(service.process.pid).memory_info().rss / 1e6

        def fill(number):
            service.http.put(f"/v1/matrices/m{number}").raise_for_status()
            service.http.post(f"/v1/matrices/m{number}/updates", content="0,0,3\n1,1,4").raise_for_status()

        empty = {"stop": seconds(service.stop), "start": seconds(service.start), "MB": resident()}
        started = time.perf_counter()
        with ThreadPoolExecutor(8) as pool:
            list(pool.map(fill, range(COUNT)))
        print(f"created and updated in {time.perf_counter() - started:.1f} s")
        print(f"the coordinator grew by {resident() - empty['MB']:.0f} MB")
        print(f"checkpoint and stop: {seconds(service.stop):.1f} s, against {empty['stop']:.1f} s with no matrix")
        print(f"on disk: {sum(path.stat().st_size for path in service.data.rglob('*')) / 1e6:.1f} MB")
        print(f"start: {seconds(service.start):.1f} s, against {empty['start']:.1f} s with no matrix")
        assert float(service.client.matrix(f"m{COUNT - 1}").schatten(1)) == 7


if __name__ == "__main__":
    main()
