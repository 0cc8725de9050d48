"""What rounding may hide stays in the interval, and out of the rank."""

import numpy as np
import pytest

from schatten import Sketch
from tests.support.matrices import diagonal, holds, rotated, sketch_only, stream

approx = pytest.approx


@pytest.mark.parametrize("form", [Sketch, sketch_only])
@pytest.mark.parametrize("shape", [(3, 3), None])
def test_rounding_error_does_not_count_towards_the_rank(form, shape):
    sketch = form(shape=shape, size=64)
    assert [sketch.schatten(1).upper, sketch.entropy().upper, sketch.effective_rank().upper] == [0, 0, 0]
    sketch.update([1] * 3, [2] * 3, [0.1, 0.2, -0.3])
    assert (sketch.rank().upper, sketch.schatten(1).estimate, sketch.stable_rank().upper) == (0, 0, 0)
    sketch.update(np.zeros(10**6, int), 0, 0.1)  # the sum drifts by far more than eps times the mass
    sketch.update(0, 0, -(10**5))
    assert sketch.rank().upper == 0


@pytest.mark.parametrize("form", [Sketch, sketch_only])
def test_a_value_lost_to_rounding_stays_in_the_interval(form):
    sketch = form(shape=(2, 2))
    sketch.update([0] * 3, [0] * 3, [1e20, 1, -1e20])
    assert holds(sketch.schatten(1), 1)


def test_rank_and_norm_survive_cancelling_most_of_the_matrix(rng):
    rows, cols, _ = stream(200_000, rng)
    noise, case = 1000 * rng.random(len(rows)), rotated(60, 60, np.linspace(1, 2, 10))
    sketch = case.sketch(size=128)
    sketch.update(rows, cols, noise)
    sketch.update(rows[::-1], cols[::-1], -noise[::-1])
    assert (sketch.rank().lower, sketch.rank().upper) == (10, 10)
    assert holds(sketch.schatten(1), 15)


@pytest.mark.parametrize("scale", [1e-300, 1e-80, 1e99])
def test_norms_from_a_sketch_are_right_at_extreme_scales(scale):
    sketch = diagonal([3 * scale, 4 * scale]).sketch(size=128)
    assert float(sketch.schatten(2)) == approx(5 * scale, rel=0.05, abs=0)
    assert float(sketch.schatten(4, method="cycles")) == approx(337**0.25 * scale, rel=0.1, abs=0)


def test_rounding_adds_no_rank_to_rows(rng):
    for a in (np.ones((50, 500)) / 3, rng.normal(size=(5000, 7)) @ rng.normal(size=(7, 200))):
        sketch = Sketch((None, a.shape[1]), kind="rows")
        sketch.append_rows(a)
        assert float(sketch.rank()) == np.linalg.matrix_rank(a)
