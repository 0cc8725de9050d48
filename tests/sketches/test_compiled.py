"""A loop marked `brief` gives the same result in plain Python as when it is compiled."""

import sys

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
    brief, compiled = (
        run(sys.executable, "-c", SCRIPT, items, check=True).stdout.splitlines() for items in (20_000, 0)
    )
    assert brief == [compiled[0], "[]"]
    assert "numba" in compiled[1]
