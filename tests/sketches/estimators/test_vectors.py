"""Singular vectors: exact from entries, and from a sketch only as far as there is evidence."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from schatten import InvalidInput, Sketch, Unanswerable
from schatten_sketches.estimators.entries import small
from tests.support.matrices import copies, graph, sketch_only
from tests.support.streams import block, flows

SIZE = 256


def dense(keys, length):
    vector = np.zeros(length)
    vector[[key for key, _ in keys]] = [weight for _, weight in keys]
    return vector


def require_singular_pairs(a, k, **spec):
    (sketch := Sketch(**spec)).update(sp.coo_array(a))
    sigma, found = np.r_[np.linalg.svdvals(a), np.zeros(k)], sketch.singular_vectors(k, limit=1000)
    left, right = (
        np.array([dense(getattr(v, side), n) for v in found]) for side, n in zip(("rows", "cols"), a.shape, strict=True)
    )
    rank = min(np.linalg.matrix_rank(a), k)
    assert [float(vector.value) for vector in found] == pytest.approx(sigma[:k], abs=1e-9 * sigma[0])
    assert a @ right.T == pytest.approx(left.T * sigma[:k], abs=1e-5 * sigma[0])
    assert left @ left.T == pytest.approx(np.diag(np.arange(k) < rank).astype(float), abs=1e-5)
    assert all(v.rows[0][1] == pytest.approx(max(abs(weight) for _, weight in v.rows)) for v in found[:rank])
    return found


@pytest.mark.parametrize("most_entries", [small.MAX_ENTRIES, 0])
@given(st.lists(st.tuples(st.integers(0, 7), st.integers(0, 9), st.integers(-3, 3)), min_size=1), st.integers(1, 4))
def test_entries_give_exact_vectors(most_entries, triples, k):
    a = np.zeros((8, 10))
    for row, col, delta in triples:
        a[row, col] += delta
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(small, "MAX_ENTRIES", most_entries)
        require_singular_pairs(a, k)


@pytest.mark.parametrize("spec", [{}, {"shape": (700, 500)}])
def test_lanczos_finds_the_singular_vectors_of_a_large_block(spec):
    require_singular_pairs(graph(700, 500, 20_000, 2).matrix.toarray(), 5, **spec)


@pytest.mark.parametrize("count", [3, 300])
def test_equal_blocks_get_separate_vectors(count):
    found = require_singular_pairs(copies([[1, 2], [3, 4]], count).matrix.toarray(), 3)
    assert [(len(vector.rows), vector.row_share) for vector in found] == [(2, pytest.approx(1))] * 3


def planted(rng, *blocks, noise=100_000, **spec):
    sketch = sketch_only(size=SIZE, seed=int(rng.integers(1000)), **spec)
    for batch in (flows(noise, rng, 10**6), *blocks):
        sketch.update(batch.rows, batch.cols, batch.deltas)
    return sketch


@pytest.mark.parametrize(("rows", "cols", "weight"), [(1, 1, 300), (1, 20, 100), (25, 25, 30)])
def test_a_block_in_noise_is_named_with_its_weights(rows, cols, weight, rng):
    (vector,) = planted(rng, block(range(rows), range(cols), -weight)).singular_vectors(limit=100)
    assert dict(vector.rows) == pytest.approx(dict.fromkeys(range(rows), rows**-0.5), rel=0.1)
    assert dict(vector.cols) == pytest.approx(dict.fromkeys(range(cols), -(cols**-0.5)), rel=0.1)
    assert 0.95 < vector.row_share <= 1
    assert vector.note is None


@pytest.mark.parametrize("second", [97, 80, 30])
def test_two_blocks_do_not_leak_into_each_other(second, rng):
    blocks = block(range(10), range(10), 100), block(range(10, 20), range(10, 20), second)
    found = planted(rng, *blocks).singular_vectors(2, limit=100)
    assert sorted(sorted(dict(vector.rows)) for vector in found) == [list(range(10)), list(range(10, 20))]


def test_a_heavy_row_does_not_leak_into_a_block(rng):
    (vector,) = planted(rng, block(range(10), range(10), 100), block([77], range(100, 5000), 10)).singular_vectors(
        limit=100
    )
    assert dict(vector.rows).keys() == set(range(10))


@pytest.mark.parametrize("spec", [{}, {"blocks": 1}, {"blocks": 2}])
@pytest.mark.parametrize("side", [0, 6, 500])
def test_no_key_is_listed_without_evidence(side, spec, rng):
    for _ in range(2):
        (vector,) = planted(rng, block(range(side), range(side), 20), noise=30_000, **spec).singular_vectors(limit=1000)
        assert all(key < side for key, _ in vector.rows + vector.cols)
        assert side == 6 or vector.row_share < 0.1
        assert vector.note or vector.rows + vector.cols


def test_vectors_are_found_when_one_side_is_not_hashed(rng):
    sketch = sketch_only(shape=(None, 50), size=SIZE)
    sketch.update(rng.integers(0, 10**6, 50_000), rng.integers(0, 50, 50_000))
    sketch.update([5, 5], [3, 4], [300, 400])
    (vector,) = sketch.singular_vectors()
    assert (dict(vector.rows), dict(vector.cols)) == (
        pytest.approx({5: 1}, abs=0.03),
        pytest.approx({4: 0.8, 3: 0.6}, abs=0.03),
    )


def test_kind_psd_names_the_same_keys_on_both_sides(rng):
    sketch, clique = sketch_only(kind="psd", size=SIZE), block(range(8), range(8), 100)
    sketch.update(range(1000, 6000), range(1000, 6000))
    sketch.update(clique.rows, clique.cols, clique.deltas)
    (vector,) = sketch.singular_vectors()
    assert vector.rows == vector.cols
    assert dict(vector.rows) == pytest.approx(dict.fromkeys(range(8), 8**-0.5), rel=0.1)


@pytest.mark.parametrize("shape", [(None, 400), None])
def test_kind_rows_names_its_columns(shape, rng):
    rows = rng.normal(size=(500, 400))
    rows[:, [7, 300]] += np.outer(rng.normal(size=500), [-30, 40])
    (sketch := Sketch(shape, 512 if shape else SIZE, kind="rows")).append_rows(rows)
    (vector,) = sketch.singular_vectors(limit=2)
    assert (vector.rows, dict(vector.cols)) == ([], pytest.approx({300: 0.8, 7: -0.6}, abs=0.03))


def test_singular_vectors_refuse_kind_sparse_and_bad_limits():
    with pytest.raises(Unanswerable, match="sparse"):
        Sketch(kind="sparse").singular_vectors()
    for arguments in ((21, 1), (1, 1001), (0, 1)):
        with pytest.raises(InvalidInput, match="must be an integer"):
            Sketch().singular_vectors(*arguments)


@pytest.mark.parametrize("side", [1, 3, 10])
def test_a_sampled_key_is_not_listed_in_place_of_an_unsampled_one(side, rng):
    for _ in range(4):
        before = planted(rng, noise=30_000)
        (change := Sketch(**before.spec)).update(np.arange(side).repeat(side), np.tile(np.arange(side), side))
        after = before + Sketch.from_bytes(change.to_bytes("values"))
        (vector,) = (after - before).singular_vectors()
        assert (vector.value.upper < 1.1 * side, vector.rows + vector.cols) == (True, [])
