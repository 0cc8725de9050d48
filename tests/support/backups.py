"""Backups of a coordinator in this process, where a fault can be placed exactly."""

from contextlib import closing

from schatten_service.backup.copy import Copy
from schatten_sketches.steps import finish
from tests.support.in_process import Harness


class Origin:
    """A backup's source, in this process. `meanwhile` is called before each step, with the step's name."""

    def __init__(self, harness, meanwhile=lambda step: None):
        self.harness, self.meanwhile = harness, meanwhile

    def __getattr__(self, step):
        def call(*arguments):
            self.meanwhile(step)
            return self.harness.run(getattr(self.harness.coordinator.snapshots, step)(*arguments))

        return call


def back_up(harness, folder, **options):
    """Return the bytes that were copied."""
    with closing(Copy(folder)) as copy:
        return copy.update(Origin(harness, **options)).bytes


def held_by(harness):
    """Return all that a user can learn of the matrices."""
    found = {}
    for name, matrix in harness.coordinator.catalogue.matrices.items():
        version, total, timeline = harness.run(harness.snapshot(name))
        numbers = timeline.numbers if timeline else []
        sums = [harness.coordinator.memory.read(total), *(finish(timeline.sum_of(range(n, n + 1))) for n in numbers)]
        sums = [(state.updates, state.values.tobytes()) for state in sums]
        found[name] = version, numbers, matrix.settings, dict(matrix.metadata.values), sums
    return found


def held_in(folder):
    """Return what `held_by` finds in a data directory, without writing to it."""
    with Harness(folder) as harness:
        return held_by(harness)


def files_in(folder):
    return {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in folder.rglob("*") if path.is_file()}
