"""A loss of power: the store stops at a chosen step, and its directory keeps only what was synced.

A file's contents are durable once it is synced, and its name once its directory is. SQLite is trusted to make a
transaction durable as it commits, so the steps before and after each commit stand for all those within it.
"""

import os
import shutil
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from unittest import mock

from schatten_service.store.directory import database, disk, segment


class PowerCut(BaseException):
    """The simulated loss of power. No handler in the store can clean up after it, since every later step fails too."""


class Disk:
    def __init__(self, folder, last_step):
        self.folder, self.steps_left = folder, last_step
        self.names, self.contents, self.pins = {}, {}, []
        for path in (folder, *folder.rglob("*")):
            self.make_durable(path)

    def step(self):
        self.steps_left -= 1
        if self.steps_left < 0:
            raise PowerCut

    def inode(self, path):
        self.pins.append(os.open(path, os.O_RDONLY))  # so that its number is not used again
        return os.fstat(self.pins[-1]).st_ino

    def make_durable(self, path):
        if path.is_dir():
            self.names[self.inode(path)] = {child.name: (self.inode(child), child.is_dir()) for child in path.iterdir()}
        else:
            self.contents[self.inode(path)] = path.read_bytes()

    def sync(self, descriptor):
        self.step()
        for path in (self.folder, *self.folder.rglob("*")):
            if path.exists() and os.path.samestat(path.stat(), os.fstat(descriptor)):
                self.make_durable(path)
        self.step()

    def restore(self, folder, inode):
        folder.mkdir()
        for name, (child, is_folder) in self.names.get(inode, {}).items():
            if is_folder:
                self.restore(folder / name, child)
            else:
                (folder / name).write_bytes(self.contents.get(child, b""))


def power_cuts(parent, original=None, more_than=0):
    """Yield for each step a new folder, empty or a copy, and a context that loses power at that step.

    It ends after the first context whose body finishes, which must take more than `more_than` steps.
    """
    for step in count():
        folder = parent / str(step)
        shutil.copytree(original, folder) if original else folder.mkdir()
        state = Disk(folder, step)
        yield folder, _losing_power(state)
        if state.steps_left >= 0:
            assert step > more_than
            return


@contextmanager
def _losing_power(state):
    """Stop the body at the chosen write, sync, rename, removal or commit, and keep only what was durable."""
    folder, transaction = state.folder, database.Database.transaction

    @contextmanager
    def committing(self):
        with transaction(self) as db:
            yield db
            state.step()
        state.make_durable(self.path)
        state.step()

    def stepping(function):
        return lambda *arguments, **options: (state.step(), function(*arguments, **options))[1]

    try:
        with suppress(PowerCut), ExitStack() as patches:
            for module in (disk, segment):
                patches.enter_context(mock.patch.object(module, "sync", state.sync))
            patches.enter_context(mock.patch.object(database.Database, "transaction", committing))
            for owner, name in ((Path, "replace"), (Path, "unlink"), (os, "pwrite")):
                patches.enter_context(mock.patch.object(owner, name, stepping(getattr(owner, name))))
            yield
    finally:
        if state.steps_left < 0:
            root = folder.stat().st_ino
            shutil.rmtree(folder)
            state.restore(folder, root)
        for descriptor in state.pins:
            os.close(descriptor)
