"""Random kills under load. The total and every kept window must equal undisturbed ones, bit for bit.

Batches span several windows, out of order. Every other window outgrows its entries, old ones are dropped, and memory
holds only some of the rest. Two more matrices are fed by a followed log and by a topic, and another has incidents,
which a webhook must hear of. KAFKA_JARS must name the broker's jars.
"""

import argparse
import itertools
import tempfile
import threading
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import numpy as np

from benchmarks.live import LiveLog, LiveTopic
from benchmarks.live_incidents import LiveIncidents
from benchmarks.measure import running
from schatten import Sketch
from schatten_sketches.timeline.times import time_of
from tests.support.kafka import Broker
from tests.support.matrices import stream
from tests.support.processes import kill, wait_for
from tests.support.receivers import webhook

SHARES = {"one worker": 0.4, "all workers": 0.15, "the coordinator": 0.25, "the follower": 0.2}
SETTINGS = {"checkpoint_seconds": 1, "max_memory": "32MiB"}
SIZE, KEEP, BATCH, BATCHES_PER_WINDOW = 256, 200, 5000, 40


def batch(number):
    """Return the rows, cols, deltas and times of a batch. Only one update in a hundred is in an odd window."""
    rng = np.random.default_rng(number)
    times = 2 * (number // BATCHES_PER_WINDOW + rng.integers(0, 3, BATCH)) + (rng.random(BATCH) < 0.01)
    return *stream(BATCH, rng), times


def differences(matrix, count):
    """Return the names of the total and of any windows that differ from a run with no faults."""
    total, windows, since = Sketch(size=SIZE), defaultdict(lambda: Sketch(size=SIZE)), matrix.info()["since"]
    oldest = time_of(since) if since else 0
    for number in range(count):
        *columns, times = batch(number)
        total.update(*columns)
        for time_ in np.unique(times[times >= oldest]).tolist():
            windows[time_].update(*(column[times == time_] for column in columns))
    kept = [time_of(window["start"]) for window in matrix.windows()]
    assert kept == sorted(windows)
    assert len(kept) == KEEP or not since
    exact = sum(sketch._state.entries is not None for sketch in windows.values())
    print(
        f"{count:,} batches, {total.updates:,} updates; {oldest} windows dropped, {len(kept)} kept, {exact} as entries"
    )
    views = [
        ("the total", matrix, total),
        ("all windows", matrix.during(oldest), sum(windows.values(), Sketch(size=SIZE))),
    ]
    views += [(f"window {n}", matrix.during(n, n + 1), sketch) for n, sketch in windows.items()]
    return [name for name, view, sketch in views if view.export().to_bytes() != sketch.to_bytes()]


class Load:
    """Three senders, a followed log, a topic, and a matrix with incidents."""

    def __init__(self, service, broker, hook):
        self._service, self._numbers, self._done = service, itertools.count(), threading.Event()
        self.log, self._incidents = LiveLog(service), LiveIncidents(service, hook)
        self._sources = [self.log, LiveTopic(service, broker)]
        self.matrix = service.create(size=SIZE, window=1, keep=KEEP)

    def _send(self):
        while not self._done.wait(0.02):
            *columns, times = batch(next(self._numbers))
            self.matrix.update(*columns, time=times)

    @contextmanager
    def running(self):
        threads = [*self._sources, self._incidents]
        for thread in threads:
            thread.start()
        with ThreadPoolExecutor(3) as pool:
            senders = [pool.submit(self._send) for _ in range(3)]
            try:
                yield
            finally:
                self._done.set()
                for thread in threads:
                    thread.stop()
        for sender in senders:
            sender.result()

    def differences(self):
        wrong = differences(self.matrix, next(self._numbers))
        wrong += [name for source in self._sources for name in source.differences(source.matrix)]
        return wrong + self._incidents.differences(self._service)

    def close(self):
        self.log.close()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=300)
    kills, rng = parser.parse_args().kills, np.random.default_rng(0)

    def both_workers():
        found = service.workers()
        return found if len(found) == 2 else None

    recoveries = defaultdict(list)
    with (
        tempfile.TemporaryDirectory() as folder,
        Broker(folder) as broker,
        webhook() as hook,
        running(kafka=broker.address, notify=hook.url, **SETTINGS) as service,
        closing(Load(service, broker, hook)) as load,
    ):
        with load.running():
            for victim in rng.choice(list(SHARES), kills, p=list(SHARES.values())):
                workers = wait_for(both_workers)
                time.sleep(rng.uniform(0, 1))
                started = time.monotonic()
                if victim == "the follower":
                    load.log.restart_follower()
                    continue
                if victim == "the coordinator":
                    service.crash()
                    service.start()
                else:
                    for worker in workers if victim == "all workers" else [workers[rng.integers(2)]]:
                        kill(worker["pid"])
                wait_for(lambda: service.get(load.matrix, "schatten", p=2).is_success)
                recoveries[str(victim)].append(time.monotonic() - started)
                wait_for(lambda old=workers: {w["pid"] for w in service.workers()} != {w["pid"] for w in old})
        wrong = load.differences()
    for victim, times in recoveries.items():
        print(f"{victim}: {len(times)} kills; answered after {np.median(times):.1f} s, at worst {max(times):.1f} s")
    print(f"not equal bit for bit: {', '.join(wrong) or 'none'}")
    raise SystemExit(bool(wrong))


if __name__ == "__main__":
    main()
