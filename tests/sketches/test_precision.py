"""A sum knows the precision of what went into it, and judges its rank by that."""

import numpy as np
import pytest

from schatten import Sketch
from sketches.state.precision import DOUBLE, HALF, SINGLE, precision_of
from tests.support.embeddings import sketch_of


@pytest.fixture
def of_rank_4(rng):
    return rng.normal(size=(500, 4)) @ rng.normal(size=(4, 32))


@pytest.mark.parametrize(("dtype", "bits"), [(np.float64, DOUBLE), (np.float32, SINGLE), (np.float16, HALF)])
def test_it_shows_in_the_values_whatever_their_type(of_rank_4, dtype, bits):
    assert precision_of(of_rank_4.astype(dtype).astype(float)) == bits


@pytest.mark.parametrize("step", [1, 0.5, 1 / 256, 0.01])
def test_round_numbers_are_not_taken_for_rounded_ones(rng, step):
    assert precision_of(step * rng.integers(1, 1000, 5000)) == DOUBLE


@pytest.mark.parametrize("dtype", [np.float32, np.float16])
def test_rounding_adds_nothing_to_the_rank(of_rank_4, dtype):
    (entries := Sketch()).update(of_rank_4.astype(dtype), layout="dense")
    assert [sketch_of(of_rank_4.astype(dtype)).rank(), entries.rank()] == [4, 4]


def test_it_outlasts_a_sum_and_a_file(of_rank_4):
    mixed = sketch_of(of_rank_4) + sketch_of(of_rank_4.astype(np.float32))
    assert Sketch.from_bytes(mixed.to_bytes("values")).rank() == 4


def test_doubles_keep_their_small_values(rng):
    assert sketch_of(rng.normal(size=(500, 3)) * [1, 1, 1e-6]).rank() == 3


def test_a_tolerance_that_is_given_decides(rng):
    sketch = sketch_of((rng.normal(size=(500, 3)) * [1, 1, 1e-6]).astype(np.float32))
    assert [sketch.rank(), sketch.rank(rtol=0)] == [2, 3]


@pytest.mark.parametrize(("step", "least", "most"), [(0.5, 40, 200), (0.25, 64, 255), (1 / 8, 300, 2000)])
def test_nor_is_a_grid_that_fills_a_short_mantissa(rng, step, least, most):
    assert precision_of(step * rng.integers(least, most, 300)) == DOUBLE
