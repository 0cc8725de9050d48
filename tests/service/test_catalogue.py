"""A change to the list of matrices that reports an error has changed nothing, now or after a restart."""

import errno
from contextlib import contextmanager
from itertools import count
from unittest import mock

import numpy as np
import pytest

from schatten_sketches.spec import Spec
from tests.support.in_process import Harness

CHANGES = {
    "create": ("PUT", "matrices/new", {}),
    "copy": ("PUT", "matrices/new", {"copy_of": "m"}),
    "lower keep": ("PUT", "matrices/m", {"size": 16, "keep": 2}),
    "raise keep": ("PUT", "matrices/m", {"size": 16, "keep": 50}),
    "delete": ("DELETE", "matrices/m", None),
    "replace": ("POST", "dashboard/replace/other?by=m", None),
}


@contextmanager
def full_after(commits, catalog):
    transaction, made = catalog.transaction, count()

    @contextmanager
    def committing():
        with transaction() as db:
            yield db
            if next(made) >= commits:
                raise OSError(errno.ENOSPC, "No space left on device")

    with mock.patch.object(catalog, "transaction", committing):
        yield


def contents(harness):
    listed = harness.request("GET", "/v1/matrices").json()["matrices"]
    timelines = [harness.run(harness.snapshot(matrix["name"])).timeline for matrix in listed]
    return listed, [timeline and timeline.numbers for timeline in timelines]


@pytest.mark.parametrize("change", CHANGES)
def test_on_a_full_disk_a_change_is_whole_or_absent(new_store, change):
    method, path, body = CHANGES[change]
    with Harness(new_store()) as harness:
        harness.create("m", Spec(size=16), window=1, keep=8)
        harness.create("other", Spec(size=16))
        harness.run(harness.add("m", 0, 0, 1, time=np.arange(6)))
        harness.checkpoint()
        harness.run(harness.add("m", 0, 0, 1, time=np.arange(5, 10)))
        before = contents(harness)
        for commits in count():
            with full_after(commits, harness.coordinator.store.catalog):
                reply = harness.request(method, f"/v1/{path}", json=body)
            after = contents(harness)
            harness.restart()
            assert contents(harness) == after
            if reply.is_success:
                break
            assert (reply.status_code, after) == (507, before)
    assert (commits > 0, after != before) == (True, True)
