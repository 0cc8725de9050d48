"""Detecting the machine's cores."""

import sys

import pytest

from tests.support.processes import run


@pytest.mark.skipif(sys.platform != "linux", reason="needs affinity")
def test_cores_are_those_that_the_process_may_use():
    script = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
from schatten_service.settings import Settings
print(Settings().local_workers)
"""
    assert run(sys.executable, "-c", script).stdout == "1\n"
