"""The store loses power at each write, sync, rename and commit in turn, and keeps only what was synced."""

from contextlib import closing

import numpy as np

from schatten_readers.options import Options
from schatten_service.store.directory.store import DataDirectory
from schatten_service.store.log import Record
from schatten_service.write import journal
from schatten_service.write.parsing import Posted
from schatten_sketches.spec import Spec
from schatten_sketches.steps import finish
from schatten_sketches.timeline.windows import Windowing
from tests.support.in_process import Harness
from tests.support.power import power_cuts

SPEC, LARGE = Spec(size=16), np.arange(5000)
BATCHES = [(LARGE, 0), (1, 1), (2, 2), (LARGE, 2), (3, 3), (4, 4), (5, 1), (6, 5), (7, 6)]
"""Keys and a window. A large one makes a page that is a file; with `keep` at 5, two windows are dropped."""


def feed(harness, batches):
    for keys, window in batches:
        harness.run(harness.add("m", keys, keys, 1, time=window))


def contents(harness):
    version, total, timeline = harness.run(harness.snapshot("m"))
    sums = [finish(timeline.sum_of(span)) for span in (range(10), *(range(n, n + 1) for n in timeline.numbers))]
    states = [harness.coordinator.memory.read(total), *sums]
    return version, timeline.since, timeline.numbers, [(state.updates, state.values.tobytes()) for state in states]


def test_a_checkpoint_may_lose_power_at_any_step(tmp_path):
    with Harness(original := tmp_path / "original") as harness:
        harness.create("m", SPEC, window=1, keep=5)
        feed(harness, BATCHES[:3])
        harness.checkpoint()
        feed(harness, BATCHES[3:])
        expected = contents(harness)
    assert expected[:3] == (9, 2, [2, 3, 4, 5, 6])

    for folder, cut in power_cuts(tmp_path, original, more_than=25):
        with cut, Harness(folder) as harness:
            harness.checkpoint()
            harness.coordinator.store.pages.collect()
        with Harness(folder) as harness:
            assert contents(harness) == expected


def test_a_large_batch_may_lose_power_at_any_step(tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "LARGE", 1000)
    with Harness(original := tmp_path / "original") as harness:
        harness.create("m", SPEC, window=1, keep=5)
        feed(harness, BATCHES[1:2])

    outcomes = set()
    for folder, cut in power_cuts(tmp_path, original):
        acknowledged = 1
        with cut, closing(DataDirectory(folder)) as store:
            list(store.recover())
            for version in (2, 3):
                payload = Posted(b"0,0,1", Options(SPEC), Windowing(1), 0).updates().payload
                records = [Record(1, version, 1, 0, bytes(16), b"key", payload)]
                if version == 2:
                    store.log.append_staged(store.log.stage(payload, b"key", b""), records)
                else:
                    store.log.append(records)
                acknowledged = version
        with Harness(folder) as harness:
            total, version = harness.total("m")
            assert acknowledged <= version == total.updates
            outcomes.add(version)
            feed(harness, BATCHES[:1])
            harness.restart()
            assert harness.total("m")[0].updates == version + len(LARGE)
            assert not list(folder.glob("log/*.tmp"))
    assert outcomes == {1, 2, 3}


def test_a_change_of_settings_may_lose_power_at_any_step(tmp_path):
    with Harness(original := tmp_path / "original") as harness:
        harness.create("m", SPEC, window=1, keep=5)
        feed(harness, BATCHES[4:])
        harness.checkpoint()

    outcomes = set()
    for folder, cut in power_cuts(tmp_path, original):
        acknowledged = False
        with cut, Harness(folder) as harness:
            acknowledged = bool(harness.run(harness.coordinator.catalogue.change("m", {"keep": 2, "least": 9})))
        with Harness(folder) as harness:
            outcome = harness.coordinator.catalogue["m"].settings.least, len(contents(harness)[2])
        assert outcome == (9, 2) or not acknowledged
        outcomes.add(outcome)
    assert outcomes == {(0, 5), (9, 2)}


def test_metadata_changes_count_exactly_if_their_batch_does(tmp_path):
    with Harness(original := tmp_path / "original") as harness:
        harness.create("m", SPEC)
    payload = Posted(b"0,0,1", Options(SPEC), None, 0).updates().payload

    outcomes = set()
    for folder, cut in power_cuts(tmp_path, original):
        with cut:
            with closing(DataDirectory(folder)) as store:
                list(store.recover())
                first, second = (Record(1, n, 1, 0, bytes(16), b"key", payload, b'{"count": %d}' % n) for n in (1, 2))
                store.log.append_staged(store.log.stage(payload, first.key, first.metadata), [first])
                store.log.append([second])
            with Harness(folder) as harness:
                harness.checkpoint()
        with Harness(folder) as harness:
            outcomes.add(count := harness.coordinator.catalogue["m"].metadata.values.get("count", 0))
            assert count == harness.total("m")[0].updates
    assert outcomes == {0, 1, 2}
