"""A loop gives the same result in plain Python as when it is compiled."""

import sys

import numpy as np
import pytest

from schatten_sketches.compiled import compiled
from schatten_sketches.intrinsics import prefetch
from tests.support.processes import run

SCRIPT = """
import hashlib, sys
from schatten_sketches.encoding import codec
from schatten_sketches.compiled import Loop
from schatten import Sketch
Loop.items_left = int(sys.argv[1])
sketch = Sketch(keys="text")
sketch.update(["a", "zoë", "a key of several words", "a" * 300, "a"] * 9, list("xyzxx") * 9, [0.5, 2, -3, 4, 0.25] * 9)
sketch.update(list("abcdefgh") * 9, "x", 1)
sketch = sketch + sketch - 0.5 * sketch
print(hashlib.sha256(codec.encode(sketch._state)).hexdigest(), sketch.schatten(1), sketch.singular_vectors(2))
print(sorted({"numba", "scipy"} & sys.modules.keys()))
"""


def test_a_small_matrix_needs_neither_numba_nor_scipy():
    brief, with_numba = (
        run(sys.executable, "-c", SCRIPT, items, check=True).stdout.splitlines() for items in (20_000, 0)
    )
    assert brief == [with_numba[0], "[]"]
    assert "numba" in with_numba[1]


@pytest.mark.parametrize("kind", [np.int32, np.int64, np.uint64])
def test_a_prefetch_is_compiled_and_any_place_is_harmless(kind):
    @compiled(cache=False)
    def total(values, places):
        for place in places:
            prefetch(values, place)
        return values.sum()

    places = np.array([0, 3, 4, np.iinfo(kind).min, np.iinfo(kind).max], kind)
    assert total(np.arange(4.0), places) == total.py_func(np.arange(4.0), places) == 6
    (code,) = total.dispatcher().inspect_llvm().values()
    assert "call void @llvm.prefetch" in code
