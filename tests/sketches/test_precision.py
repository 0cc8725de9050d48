"""A sum knows the precision of what went into it, and judges its rank by that."""

import numpy as np
import pytest

from schatten import Sketch
from schatten_sketches.state.precision import DOUBLE, HALF, SINGLE, precision_of
from tests.support.embeddings import sketch_of


@pytest.fixture
def of_rank_4(rng):
    return rng.normal(size=(500, 4)) @ rng.normal(size=(4, 32))


@pytest.mark.parametrize(("dtype", "bits"), [(np.float64, DOUBLE), (np.float32, SINGLE), (np.float16, HALF)])
def test_precision_is_detected_from_the_values_whatever_their_type(of_rank_4, dtype, bits):
    assert precision_of(of_rank_4.astype(dtype).astype(float)) == bits


@pytest.mark.parametrize("step", [1, 0.5, 1 / 256, 0.01])
def test_round_numbers_are_not_taken_for_rounded_ones(rng, step):
    assert precision_of(step * rng.integers(1, 1000, 5000)) == DOUBLE


@pytest.mark.parametrize("dtype", [np.float32, np.float16])
def test_rounding_adds_nothing_to_the_rank(of_rank_4, dtype):
    (entries := Sketch()).update(of_rank_4.astype(dtype), layout="dense")
    assert [sketch_of(of_rank_4.astype(dtype)).rank(), entries.rank()] == [4, 4]


def test_precision_survives_a_sum_and_a_file(of_rank_4):
    mixed = sketch_of(of_rank_4) + sketch_of(of_rank_4.astype(np.float32))
    assert Sketch.from_bytes(mixed.to_bytes("values")).rank() == 4


def test_doubles_keep_their_small_values(rng):
    assert sketch_of(rng.normal(size=(500, 3)) * [1, 1, 1e-6]).rank() == 3


def test_an_explicit_tolerance_overrides_the_detected_precision(rng):
    sketch = sketch_of((rng.normal(size=(500, 3)) * [1, 1, 1e-6]).astype(np.float32))
    assert [sketch.rank(), sketch.rank(rtol=0)] == [2, 3]


@pytest.mark.parametrize(("step", "least", "most"), [(0.5, 40, 200), (0.25, 64, 255), (1 / 8, 300, 2000)])
def test_an_exact_grid_that_fills_a_short_mantissa_is_not_taken_for_low_precision(rng, step, least, most):
    assert precision_of(step * rng.integers(least, most, 300)) == DOUBLE


def as_bfloat16(values):
    return (values.astype(np.float32).view(np.uint32) & 0xFFFF0000).view(np.float32)


@pytest.mark.parametrize("kind", ["rows", "general"])
def test_one_coarse_row_adds_only_its_own_rounding_to_the_tolerance(rng, kind):
    basis = np.linalg.qr(rng.normal(size=(96, 96)))[0]
    rows = (rng.normal(size=(2000, 96)) * np.geomspace(1, 1e-3, 96) @ basis).astype(np.float32)
    sketch, coarse = Sketch((None, 96), kind=kind), as_bfloat16(rows[:1])
    add = sketch.append_rows if kind == "rows" else sketch.update
    add(rows)
    before = sketch.rank().tolerance
    add(coarse)
    for kept in (sketch, Sketch.from_bytes(sketch.to_bytes())):
        assert kept.rank() == 96
        assert before < kept.rank().tolerance < 2**-7 * np.linalg.norm(coarse)
    assert (4 * sketch).rank().tolerance == pytest.approx(4 * sketch.rank().tolerance)


@pytest.mark.parametrize("rounded", [as_bfloat16, np.float16])
@pytest.mark.parametrize("step", [1, 7, 500])
def test_a_wholly_coarse_matrix_keeps_its_low_rank_however_it_is_cut(of_rank_4, rounded, step):
    """Only the first batch is sure to be long enough to show its precision."""
    values = rounded(of_rank_4)
    rows, entries = sketch_of(values[:4]), Sketch()
    entries.update(values[:4], layout="dense")
    for start in range(4, len(values), step):
        rows.append_rows(part := values[start : start + step])
        places = np.indices(part.shape).reshape(2, -1)
        entries.update(start + places[0], places[1], part.ravel())
    assert [rows.rank(), entries.rank()] == [4, 4]


def test_a_huge_delta_among_coarse_ones_does_not_set_the_tolerance(of_rank_4):
    values = of_rank_4.astype(np.float32)
    values[3, 5] = 1e18
    (sketch := Sketch()).update(values)
    assert sketch.rank() == 5


@pytest.mark.parametrize("spec", [{}, {"max_entries": 0}, {"shape": (2, 2), "max_entries": 0}, {"kind": "psd"}])
def test_every_rank_has_the_tolerance_that_was_used(spec):
    sketch = Sketch(size=64, **spec)
    assert sketch.rank().tolerance == 0
    sketch.update([0, 1], [0, 1], [4, 3])
    assert 0 < sketch.rank().tolerance == sketch.rank(tol=0).tolerance < 1e-12
    assert [sketch.rank(tol=3.5).tolerance, sketch.rank(rtol=0.5).tolerance] == pytest.approx([3.5, 2], rel=0.1)
    assert "tolerance" not in sketch.schatten(1).to_dict()
