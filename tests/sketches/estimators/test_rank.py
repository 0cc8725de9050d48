"""The rank from a sketch."""

import numpy as np
import pytest

from schatten import Answer
from tests.support.matrices import diagonal, holds, sketch_only


def test_low_rank_is_found_exactly(rng):
    a = rng.normal(size=(300, 23)) @ rng.normal(size=(23, 400))
    sketch = sketch_only(size=128)
    sketch.update(np.repeat(rng.integers(0, 2**63, 300), 400), np.tile(rng.integers(0, 2**63, 400), 300), a.ravel())
    assert sketch.rank() == Answer(23, 23, 23, 0.95, "rank", 1, tolerance=pytest.approx(0, abs=1e-8))


def test_one_block_allows_for_collisions():
    ranks = [diagonal(np.ones(25)).sketch(size=256, blocks=1, seed=seed).rank() for seed in range(20)]
    assert min(rank.lower for rank in ranks) < 25
    assert sum(holds(rank, 25) for rank in ranks) >= 18


def test_a_saturated_rank_is_wide_and_says_why():
    rank = diagonal(np.ones(5000)).sketch(size=128).rank()
    assert rank.lower < 5000 < rank.upper < 6500
    assert "size" in rank.note
