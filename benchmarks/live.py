"""A log that is followed and a topic that is read, for the soak. Each gets a known stream, until it is stopped.

The follower gets its host names from `unshare -ru`, which needs Linux and user namespaces.
"""

import gzip
import os
import shutil
import threading
from collections import defaultdict
from contextlib import ExitStack, suppress
from itertools import count

import numpy as np

from schatten import Sketch
from schatten_sketches.timeline.times import time_of
from tests.support.kafka import Topic
from tests.support.matrices import stream
from tests.support.processes import background, wait_for

SIZE, LINES, STEPS_PER_WINDOW, STEPS_PER_FILE = 256, 200, 400, 150
FIRST = 1_700_000_040  # the start of a minute


def updates(step):
    """Return the rows, cols, deltas and times of one step. They span three windows, out of order."""
    rng = np.random.default_rng(step)
    return *stream(LINES, rng), FIRST + 60 * (step // STEPS_PER_WINDOW + rng.integers(0, 3, LINES))


class Live(threading.Thread):
    def __init__(self, service):
        super().__init__(daemon=True)
        self.matrix, self.steps, self.done = service.create(size=SIZE, window="1m"), 0, threading.Event()

    def run(self):
        while not self.done.wait(0.05):
            self.write(list(zip(*(column.tolist() for column in updates(self.steps)), strict=True)))
            self.steps += 1

    def stop(self):
        assert self.is_alive(), f"{self} has died, so the rest of the run had no load from it"
        self.done.set()
        self.join()

    def differences(self, matrix):
        """Return the names of the total and of any windows that differ from a run with no faults."""
        with suppress(TimeoutError):
            wait_for(lambda: matrix.info()["updates"] >= self.steps * LINES)
        if (count := matrix.info()["updates"]) != self.steps * LINES:
            return [f"{self}, with {count:,} of {self.steps * LINES:,} updates and the sources {matrix.sources()}"]
        total, windows = Sketch(size=SIZE), defaultdict(lambda: Sketch(size=SIZE))
        for step in range(self.steps):
            *columns, times = updates(step)
            total.update(*columns)
            for start in np.unique(times).tolist():
                windows[start].update(*(column[times == start] for column in columns))
        assert [time_of(window["start"]) for window in matrix.windows()] == sorted(windows)
        print(f"{self}: {total.updates:,} updates in {len(windows)} windows")
        views = [("the total", matrix, total), *((n, matrix.during(n, n + 60), one) for n, one in windows.items())]
        return [f"{name} of {self}" for name, view, one in views if view.export().to_bytes() != one.to_bytes()]


class LiveTopic(Live):
    def __init__(self, service, broker):
        super().__init__(service)
        self.topic = Topic(broker)
        self.matrix.add_source(self.topic.name)

    def write(self, lines):
        self.topic.send(dict(zip(("row", "col", "delta", "time"), line, strict=True)) for line in lines)

    def __str__(self):
        return "the topic"


class LiveLog(Live):
    """A log that is rotated every few seconds, in turn by renaming and by copy and truncate, and later compressed."""

    def __init__(self, service):
        super().__init__(service)
        self.service, self.path, self._follower = service, service.folder / "logs0/flows.log", ExitStack()
        self._starts, self._writing = count(1), threading.Lock()
        self.path.parent.mkdir()
        self.restart_follower()

    def restart_follower(self):
        """Start it under a new host name. In turn its folder stays, is moved, or is restored from a copy."""
        self._follower.close()
        start, folder = next(self._starts), self.path.parent
        with self._writing:
            if start % 3 == 2:
                self.path = folder.rename(folder.with_name(f"logs{start}")) / self.path.name
            elif start % 3 == 0:
                copy = shutil.copytree(folder, folder.with_name("copy"), copy_function=shutil.copyfile)
                shutil.rmtree(folder)
                copy.rename(folder)
        on_host = "unshare", "-ru", "sh", "-c", f'hostname host{start}; exec "$@"', "-"
        command = "schatten", "push", self.matrix.name, self.path, "--follow", "--url", self.service.url
        self._follower.enter_context(background(*on_host, *command, folder=self.service.folder))
        wait_for(lambda: self.matrix.sources())  # since a first run leaves out what was rotated before it

    def write(self, lines):
        with self._writing:
            self._write_and_rotate(lines)

    def _write_and_rotate(self, lines):
        with self.path.open("a") as file:
            file.writelines(f"{row},{col},{delta:.0f},{time}\n" for row, col, delta, time in lines)
        number, left = divmod(self.steps + 1, STEPS_PER_FILE)
        if not left:
            rotated, older = (self.path.with_name(f"flows.log.{n}") for n in (number, number - 1))
            if number % 2:
                self.path.rename(rotated)
            else:
                shutil.copyfile(self.path, rotated)
                os.truncate(self.path, 0)
            if older.exists():
                packed = older.with_name(f"{older.name}.gz")
                packed.write_bytes(gzip.compress(older.read_bytes()))
                shutil.copystat(older, packed)
                older.unlink()

    def close(self):
        self._follower.close()

    def __str__(self):
        return "the followed log"
