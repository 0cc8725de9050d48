"""Drives the coordinator through updates, drains, losses, checkpoints and restarts, against exact matrices."""

import asyncio
import tempfile
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import numpy as np
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from sketches.errors import Unavailable
from sketches.spec import Spec
from tests.in_process import Harness
from workers import pool

NAMES = st.sampled_from("ab")
UPDATES = st.lists(st.tuples(st.integers(0, 1), st.integers(0, 1), st.integers(1, 9)), min_size=1, max_size=5)
STEPS = [
    "service.store.database.Database.extend_log",
    "service.store.database.Database.add_pages",
    "service.store.database.Database.remove_pages",
    "service.store.database.Database.checkpoint",
    "service.store.directory.Store._sweep",
]


class Machine(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.stack = ExitStack()
        self.stack.enter_context(mock.patch.multiple(pool, PULSE=0.002, LINGER=0.001))
        self.harness = self.stack.enter_context(Harness(Path(self.stack.enter_context(tempfile.TemporaryDirectory()))))
        self.histories, self.keys = {}, []  # for each matrix, its exact value at each version
        for name in "ab":
            self.create(name)

    def create(self, name):
        self.harness.create(name, Spec((2, 2)))
        self.histories[name] = [np.zeros((2, 2))]

    def forget(self, name):
        self.harness.run(self.harness.coordinator.catalogue.delete(name))
        self.keys = [entry for entry in self.keys if entry[0] != name]

    def check(self, name, total, version):
        assert np.array_equal(total.values, self.histories[name][version].ravel())
        assert total.updates == version

    @rule(name=NAMES, updates=UPDATES, drain=st.booleans())
    def update(self, name, updates, drain):
        """Concurrently, and perhaps while a drain is under way."""
        history = self.histories[name]
        keys = [b"%d" % (len(history) + i) for i in range(len(updates))]

        async def together():
            sends = [self.harness.add(name, *update, key=key) for update, key in zip(updates, keys, strict=True)]
            return await asyncio.gather(*sends, *([self.harness.drain(name)] if drain else []))

        results, before = self.harness.run(together()), len(history) - 1
        for (receipt, _), (row, col, delta), key in sorted(
            zip(results, updates, keys, strict=False), key=lambda r: r[0][0].version
        ):
            assert receipt.version == len(history)
            history.append(history[-1].copy())
            history[-1][row, col] += delta
            self.keys.append((name, key, receipt))
        if drain:
            assert results[-1][1] >= before
            self.check(name, *results[-1])

    @precondition(lambda self: self.keys)
    @rule(data=st.data())
    def retry(self, data):
        name, key, receipt = data.draw(st.sampled_from(self.keys))
        assert self.harness.run(self.harness.add(name, 0, 0, 1, key)) == (receipt, True)

    @rule(name=NAMES)
    def drain(self, name):
        total, version = self.harness.total(name)
        assert version == len(self.histories[name]) - 1
        self.check(name, total, version)

    @rule(faults=st.lists(st.sampled_from([None, "before", "after"]), max_size=4))
    def fail_some_calls(self, faults):
        self.harness.cluster.faults = faults

    @rule()
    def let_the_workers_work(self):
        self.harness.run(asyncio.sleep(0.005))

    @rule(address=st.sampled_from(["one", "two"]))
    def kill_a_worker(self, address):
        if lane := self.harness.coordinator.pool.lanes.get(address):
            lane.link.dead = True

    @rule()
    def checkpoint(self):
        self.harness.checkpoint()
        assert self.harness.coordinator.store.log_bytes == 0

    @rule(step=st.sampled_from(STEPS), restart=st.booleans())
    def fail_in_a_checkpoint(self, step, restart):
        with mock.patch(step, side_effect=OSError) as failing:
            try:
                self.harness.checkpoint()
            except Unavailable:
                assert failing.called
        if restart:
            self.restart()

    @rule()
    def restart(self):
        self.harness.restart()

    @rule(name=NAMES)
    def delete_and_create(self, name):
        self.forget(name)
        self.create(name)

    @rule()
    def copy(self):
        self.forget("b")
        self.harness.run(self.harness.coordinator.catalogue.copy("b", "a"))
        self.histories["b"] = list(self.histories["a"])

    @invariant()
    def nothing_acknowledged_is_missing(self):
        for name, matrix in self.harness.coordinator.catalogue.matrices.items():
            assert matrix.version == matrix.updates == len(self.histories[name]) - 1

    def teardown(self):
        with self.stack:
            for name in "ab":
                self.drain(name)
            assert self.harness.coordinator.pool.backlog == 0


TestMachine = Machine.TestCase
TestMachine.settings = settings(max_examples=60, stateful_step_count=30)
