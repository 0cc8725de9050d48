"""Drives the coordinator through updates, positions, drains, losses, checkpoints and restarts, against exact matrices.

Matrix "a" has windows, which are dropped as later ones come. A 2 × 2 state turns from entries into values at its second
entry, and memory holds only a few states, so the others are on disk.
"""

import asyncio
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import numpy as np
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule, run_state_machine_as_test

from schatten_service.read import run_sums
from schatten_service.sources.positions import Move
from schatten_service.store.postgres import log as table_log
from schatten_service.write import chunks, journal
from schatten_sketches.errors import Conflict, Unavailable
from schatten_sketches.spec import Spec
from schatten_sketches.steps import finish
from schatten_workers.dispatch import connection, pool
from tests.support.in_process import Harness

NAMES = st.sampled_from("ab")
UPDATE = st.tuples(st.integers(0, 1), st.integers(0, 1), st.integers(-9, 9), st.integers(0, 11))
"""Its row, col, delta and time."""
BATCHES = st.lists(st.lists(UPDATE, min_size=1, max_size=4), min_size=1, max_size=4)
SPEC, KEEP, MEMORY = Spec((2, 2)), 6, 28_000
STEPS = ["log.seal", "catalog.add_pages", "catalog.remove_pages", "catalog.checkpoint", "log.cut"]
STEPS_OF_A_DIRECTORY = ["catalog.extend_log", "catalog.start_log_at", "log._sweep"]


def require_sum(state, updates):
    expected = np.zeros((2, 2))
    for row, col, delta, _ in updates:
        expected[row, col] += delta
    assert (state.values.tolist(), state.updates) == (expected.ravel().tolist(), len(updates))


class Machine(RuleBasedStateMachine):
    def __init__(self, place):
        super().__init__()
        self.stack = ExitStack()
        self.stack.enter_context(mock.patch.object(pool, "POLL_SECONDS", 0.002))
        self.stack.enter_context(mock.patch.multiple(connection, LINGER=0.001, RETRY=0.001))
        self.stack.enter_context(mock.patch.object(chunks, "MAX_WINDOWS", 2))
        self.stack.enter_context(mock.patch.object(journal, "LARGE", 400))
        self.stack.enter_context(mock.patch.object(run_sums, "POLL_SECONDS", 0.004))
        self.stack.enter_context(mock.patch.object(table_log, "IN_ROW", 200))
        self.steps = STEPS + STEPS_OF_A_DIRECTORY * isinstance(place, Path)
        self.harness = self.stack.enter_context(Harness(place, max_memory=MEMORY))
        self.batches, self.keys = {}, []  # for each matrix, its batches in the order of their versions
        self.positions = {}
        for name in "ab":
            self.create(name)

    def create(self, name):
        self.harness.create(name, SPEC, *((1, KEEP) if name == "a" else ()))
        self.batches[name], self.positions[name] = [], {}
        if name == "a":
            self.keeps = [KEEP]

    def forget(self, name):
        self.harness.run(self.harness.coordinator.catalogue.delete(name))
        self.keys = [entry for entry in self.keys if entry[0] != name]

    def check(self, name, snapshot):
        updates = [update for batch in self.batches[name][: snapshot.version] for update in batch]
        require_sum(self.harness.coordinator.memory.read(snapshot.total), updates)
        if timeline := snapshot.timeline:
            times = sorted({time for *_, time in updates})
            assert timeline.numbers == [time for time in times if time >= (timeline.since or 0)]
            assert min(len(times), *self.keeps) <= len(timeline.numbers) <= self.keeps[-1]
            for span in (range(timeline.since or 0, 12), *(range(n, n + 1) for n in timeline.numbers)):
                require_sum(finish(timeline.sum_of(span)), [update for update in updates if update[3] in span])

    @rule(name=NAMES, batches=BATCHES, drain=st.booleans())
    def update(self, name, batches, drain):
        """Concurrently, and perhaps while a drain is under way."""
        known = self.batches[name]
        keys = [b"%d" % (len(known) + i) for i in range(len(batches))]

        def send(batch, key):
            rows, cols, deltas, times = zip(*batch, strict=True)
            return self.harness.add(name, rows, cols, deltas, key, times if name == "a" else None)

        async def together():
            return await asyncio.gather(*map(send, batches, keys), *([self.harness.snapshot(name)] if drain else []))

        results, before = self.harness.run(together()), len(known)
        for (receipt, _), batch, key in sorted(
            zip(results, batches, keys, strict=False), key=lambda r: r[0][0].version
        ):
            known.append(batch)
            assert receipt.version == len(known)
            self.keys.append((name, key, receipt))
        if drain:
            assert results[-1].version >= before
            self.check(name, results[-1])

    @rule(name=NAMES, source=st.sampled_from("xy"), rivals=st.lists(UPDATE, min_size=1, max_size=3))
    def move_a_source(self, name, source, rivals):
        """Several readers send from the same position at once, and exactly one of them counts."""
        start = self.positions[name].get(source, "")
        moves = [Move(source, start, f"{start}{n}") for n in range(len(rivals))]

        def send(update, move):
            return self.harness.add(name, *update[:3], None, update[3] if name == "a" else None, move)

        async def together():
            return await asyncio.gather(*map(send, rivals, moves), return_exceptions=True)

        (winner,) = (n for n, result in enumerate(self.harness.run(together())) if not isinstance(result, Conflict))
        self.batches[name].append([rivals[winner]])
        self.positions[name][source] = moves[winner].end

    @rule(name=NAMES)
    def forget_the_sources(self, name):
        coordinator = self.harness.coordinator
        for source in self.positions[name]:
            self.harness.run(coordinator.sources.remove(coordinator.catalogue[name], source))
            self.batches[name].append([])
        self.positions[name] = {}

    @rule(name=NAMES, least=st.integers(0, 9))
    def change_a_setting(self, name, least):
        """That stores the positions too, apart from any checkpoint."""
        self.harness.run(self.harness.coordinator.catalogue.change(name, {"least": least}))

    @rule(keep=st.integers(1, KEEP))
    def change_keep(self, keep):
        self.harness.create("a", SPEC, keep=keep)
        self.keeps.append(keep)

    @precondition(lambda self: self.keys)
    @rule(data=st.data())
    def retry(self, data):
        name, key, receipt = data.draw(st.sampled_from(self.keys))
        again, is_replayed = self.harness.run(self.harness.add(name, 0, 0, 1, key))
        assert (again._replace(time=receipt.time), is_replayed) == (receipt, True)  # a restart resets a key's age

    @rule(name=NAMES)
    def drain(self, name):
        snapshot = self.harness.run(self.harness.snapshot(name))
        assert snapshot.version == len(self.batches[name])
        self.check(name, snapshot)

    @rule(faults=st.lists(st.sampled_from([None, "before", "after"]), max_size=4))
    def fail_some_calls(self, faults):
        self.harness.cluster.faults = faults

    @rule()
    def let_the_workers_work(self):
        self.harness.run(asyncio.sleep(0.005))

    @rule(address=st.sampled_from(["one", "two"]))
    def kill_a_worker(self, address):
        if connection := self.harness.coordinator.pool.connections.get(address):
            connection.link.dead = True

    @rule()
    def checkpoint(self):
        self.harness.checkpoint()
        assert self.harness.coordinator.store.log_bytes == 0

    @rule(data=st.data(), restart=st.booleans())
    def fail_in_a_checkpoint(self, data, restart):
        part, method = data.draw(st.sampled_from(self.steps)).split(".")
        with mock.patch.object(getattr(self.harness.coordinator.store, part), method, side_effect=OSError) as failing:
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
        self.batches["b"], self.positions["b"] = list(self.batches["a"]), {}

    @invariant()
    def nothing_acknowledged_is_missing(self):
        for name, matrix in self.harness.coordinator.catalogue.matrices.items():
            assert (matrix.version, matrix.updates) == (len(self.batches[name]), sum(map(len, self.batches[name])))
            listed = self.harness.coordinator.sources.listed(matrix)
            assert {source["name"]: source["position"] for source in listed} == self.positions[name]

    def teardown(self):
        with self.stack:
            for name in "ab":
                self.drain(name)
            assert self.harness.coordinator.pool.backlog.bytes == 0


def test_the_state_machine(new_store):
    run_state_machine_as_test(lambda: Machine(new_store()), settings=settings(max_examples=60, stateful_step_count=30))
