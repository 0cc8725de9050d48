"""What an idle process gives back."""

import sys

import pytest

from schatten_sketches.machine import glibc
from tests.support.processes import run


@pytest.mark.skipif(glibc() is None, reason="needs glibc")
def test_the_compiler_is_unmapped_and_still_works():
    script = """
import numba, psutil
from schatten_workers.idle import shrink

def mapped():
    return sum(region.rss for region in psutil.Process().memory_maps() if "libllvmlite" in region.path)

doubled = numba.njit(lambda x: 2 * x)
doubled(1)
before = mapped()
shrink()
print(mapped() < before / 2, doubled(3), doubled(0.25))
"""
    assert run(sys.executable, "-c", script).stdout == "True 6 0.5\n"
