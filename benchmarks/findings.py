"""Events found and false alarms on made-up networks; what a window costs; and the smallest scan that a sketch shows.

Name the parts to run: quality, cost, memory, sketches. With none, all run.
"""

import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

import schatten
from schatten_service.matrices.memory import footprint
from schatten_sketches.batch import Updates
from schatten_sketches.findings.activity import activity_of
from schatten_sketches.findings.judge import Judge, Rules
from schatten_sketches.settings import MatrixSettings
from schatten_sketches.spec import Spec
from tests.support.in_process import Harness
from tests.support.networks import campus, graded, site
from tests.support.streams import T, block, state_of

SEEDS, DAYS, UNJUDGED_DAYS = range(100, 105), 21, 2


def quality():
    for network in (campus, site):
        for seconds in (300, 1800, 3600):
            planted, missed, false, alarms = Counter(), Counter(), Counter(), 0
            for seed in SEEDS:
                made = network(seed, DAYS)
                its_missed, its_false = graded(schatten.scan(made.table(), seconds), made.events, seconds)
                planted.update(event.name for event in made.events)
                missed.update(event.name for event in its_missed)
                false.update(finding["type"] for finding in its_false)
                alarms += len({finding["start"] for finding in its_false})
            found = ", ".join(f"{name} {count - missed[name]}/{count}" for name, count in planted.items())
            weekly = alarms / (len(SEEDS) * (DAYS - UNJUDGED_DAYS) / 7)
            print(f"{network.__name__}, {seconds // 60} min: {found}; {weekly:.1f} false alarms a week, {dict(false)}")


def cost():
    """Time a new window from its acknowledgement to its verdict, in a coordinator whose shards are in this process."""
    rng = np.random.default_rng(0)

    async def add(windows):
        rows, cols = (5000 * rng.random((2, 500 * len(windows))) ** 3).astype(int)
        await harness.add("m", rows, cols, 1, time=T + 60 * np.repeat(windows, 500))

    async def judged():
        started, matrix = time.perf_counter(), harness.coordinator.catalogue["m"]
        await harness.coordinator.watcher.current(matrix, await harness.snapshot("m"))
        return time.perf_counter() - started

    for count in (100, 10_000):
        with tempfile.TemporaryDirectory() as folder, Harness(Path(folder)) as harness:
            harness.create("m", Spec(), window=60, keep=100_000)
            harness.run(add(range(count)))
            whole, seconds = harness.run(judged()), []
            for number in (*range(count, count + 30), count - 20):
                harness.run(add([number]))
                seconds.append(harness.run(judged()))
        print(
            f"after {count:,} windows ({whole:.1f} s): a new one {1000 * np.median(seconds[:-1]):.1f} ms, "
            f"an update 50 windows late {1000 * seconds[-1]:.0f} ms"
        )


def after(past, state, number):
    judge = Judge(Rules(state.spec, 3600, MatrixSettings()), past)
    return judge.judge([activity_of(state, number, 3600)])[number], judge.past()


def memory():
    past, most, seconds = {}, 0, []
    for number in range(50):
        keys = 200_000 * number + np.arange(200_000)
        state, started = state_of(Updates(keys, keys // 2, np.ones(len(keys)))), time.perf_counter()
        _, past = after(past, state, number)
        seconds.append(time.perf_counter() - started)
        most = max(most, footprint(past))
    print(
        f"ten million distinct rows: a summary takes at most {most / 1e6:.0f} MB, and a window {np.mean(seconds):.2f} s"
    )


def sketches():
    """Find the smallest scan that a sketched window reports.

    Each window has the same usual pairs, and a tenth more that never come again. Its hosts have 50 pairs each.
    """
    rng = np.random.default_rng(0)

    def some(count):
        return Updates(*rng.integers(0, entries // 50, (2, count)), np.ones(count))

    def surveyed(*batches):
        return state_of(*batches, limit=0, is_window=True)

    for entries in (10**6, 10**7, 5 * 10**7):
        usual, past = surveyed(), {}
        for _ in range(9 * entries // 10**6):
            usual.absorb(some(100_000))
        for number in range(30):
            window = usual + surveyed(some(entries // 10))
            before, (verdict, past) = past, after(past, window, number)
            assert not verdict.findings
        for size in (250 * 2**power for power in range(12)):
            scans = (window + surveyed(block([row], 10**9 + np.arange(size))) for row in range(20))
            named = [[f.key for f in after(before, one, 29)[0].findings] == [row] for row, one in enumerate(scans)]
            if sum(named) >= 19:
                print(f"{entries:,} entries a window: a scan of {size:,} cols is named {sum(named)} times in 20")
                break


if __name__ == "__main__":
    for part in sys.argv[1:] or ("quality", "cost", "memory", "sketches"):
        globals()[part]()
