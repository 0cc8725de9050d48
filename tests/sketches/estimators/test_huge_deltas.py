"""Rounding belongs to the cell where it happened, and an interval allows for all that it may hide."""

import json
import pickle
from fractions import Fraction

import numpy as np
import pytest

from schatten import InvalidInput, Sketch
from schatten_sketches.batch import Updates
from schatten_sketches.encoding import codec, file
from schatten_sketches.findings.activity import activity_of
from schatten_sketches.state.cell_errors import KEPT

approx = pytest.approx

COUNT = 300
SHAPES = {"entries": {}, "whole sketch": {"shape": (400, 400), "max_entries": 0}}


def holds(answer, truth):
    return answer.lower <= truth <= answer.upper


def diagonal(value=100.0, count=COUNT, **spec):
    sketch = Sketch(**spec)
    sketch.update(np.arange(count), np.arange(count), value)
    return sketch


def one_cell(deltas, at=(350, 350), **spec):
    sketch = Sketch(**spec)
    sketch.update(at[0], at[1], deltas)
    return sketch


def in_one_batch(value, huge, spec):
    sketch, index = Sketch(**spec), np.r_[350, np.arange(COUNT), 350]
    sketch.update(index, index, np.r_[huge, np.full(COUNT, value), -huge])
    return sketch


def in_shards(value, huge, spec):
    parts = [one_cell([huge], **spec), diagonal(value, **spec), one_cell([-huge], **spec)]
    return sum(Sketch._of(codec.decode_state(codec.encode(one._state), one._state.spec).copy()) for one in parts)


def in_files(value, huge, spec):
    parts = [diagonal(value, **spec) + one_cell([huge], **spec), one_cell([-huge], **spec)]
    return pickle.loads(pickle.dumps(sum(Sketch.from_bytes(one.to_bytes()) for one in parts)))


def in_a_difference(value, huge, spec):
    return (diagonal(2 * value, **spec) + one_cell([huge], **spec)) * 0.5 - one_cell([huge], **spec) * 0.5


@pytest.mark.parametrize("make", [in_one_batch, in_shards, in_files, in_a_difference])
@pytest.mark.parametrize("form", SHAPES)
@pytest.mark.parametrize(("value", "huge"), [(100.0, 1e18), (0.1, 2.0**64), (1e-7, 1e12 + 0.1), (3.0, 1e90)])
def test_a_huge_delta_that_is_taken_back_hides_no_other_cell(make, form, value, huge):
    sketch = make(value, huge, SHAPES[form])
    assert sketch.entries(limit=1) == {"entries": [{"row": 0, "col": 0, "value": value}], "whole": True, "count": COUNT}
    nuclear, rank = sketch.schatten(1), sketch.rank()
    assert nuclear.estimate == approx(COUNT * value)
    assert holds(nuclear, COUNT * value)
    assert nuclear.lower > 0.99 * COUNT * value
    assert rank.estimate == COUNT
    assert COUNT - 1 <= rank.lower <= rank.upper <= COUNT + 1
    assert rank.tolerance < value
    assert sketch.singular_vectors()[0].rows == [(0, approx(1))]
    assert activity_of(sketch._state, 0, 60).total == approx(COUNT * value)


@pytest.mark.parametrize("form", SHAPES)
@pytest.mark.parametrize("huge", [1e15, 1e18, -1e60])
@pytest.mark.parametrize("cells", [[(7, 9)], [(7, 9), (9, 7)]])
def test_a_huge_entry_hides_no_singular_value_of_its_own_block(rng, form, huge, cells):
    a = rng.normal(size=(40, 12)) @ rng.normal(size=(12, 40))
    rows, cols = zip(*cells, strict=True)
    rest = np.linalg.svdvals(np.delete(np.delete(a, rows, 0), cols, 1))
    sketch = Sketch(**SHAPES[form])
    sketch.update(a)
    sketch.update(rows, cols, huge)
    rank = sketch.rank()
    assert (rank.lower, rank.upper, rank.method) == (12 + len(cells), 12 + len(cells), "exact")
    assert [float(one) for one in sketch.singular_values(6)][len(cells) :] == approx(rest[: 6 - len(cells)])
    assert sketch.nnz == a.size
    assert sketch.singular_vectors(3)[2].rows


def test_huge_entries_in_one_row_leave_one_value_in_doubt():
    sketch = diagonal()
    sketch.update([5, 5], [7, 9], 1e18)
    assert sketch.rank().lower >= COUNT - 3
    assert holds(sketch.rank(), COUNT - 1)


@pytest.mark.parametrize("form", SHAPES)
def test_a_value_that_a_huge_delta_destroyed_is_in_every_interval(form):
    sketch, truth = diagonal(1.0, **SHAPES[form]), diagonal(1.0)
    sketch.update(350, 350, [50, 1e20, -1e20])
    truth.update(350, 350, 50)
    questions = [
        *(lambda one, p=p: one.schatten(p) for p in (0.5, 1, 2, 4, "inf")),
        *(lambda one, k=k: one.singular_values(3)[k] for k in range(3)),
        lambda one: one.ky_fan(5),
        lambda one: one.rank(tol=10),
        lambda one: one.rank(rtol=0.5),
        lambda one: one.spectral_sum("huber"),
        *(Sketch.rank, Sketch.stable_rank, Sketch.entropy, Sketch.effective_rank),
    ]
    assert [n for n, ask in enumerate(questions) if not holds(ask(sketch), ask(truth).estimate)] == []
    assert (sketch.schatten(1).method, sketch.rank().method) == ("bounds", "bounds")


@pytest.mark.parametrize("seed", range(20))
def test_intervals_hold_the_exact_sums_of_any_mix_of_scales(seed):
    rng = np.random.default_rng(seed)
    sketch, exact = Sketch(**({"shape": (30, 30), "max_entries": 0} if seed % 2 else {})), {}
    huge = [(*rng.integers(0, 30, 2), 10.0 ** rng.uniform(8, 25)) for _ in range(rng.choice([1, 5, 2 * KEPT]))]
    usual = [(*rng.integers(0, 30, 2), rng.normal()) for _ in range(100)]
    updates = [*usual, *huge, *((row, col, -delta) for row, col, delta in huge)]
    for part in np.array_split(rng.permutation(len(updates)), 4):
        shard = Sketch(**sketch.spec, max_entries=sketch.max_entries)
        shard.update(*map(list, zip(*(updates[n] for n in part), strict=True)))
        sketch += shard
    for row, col, delta in updates:
        exact[row, col] = exact.get((row, col), 0) + Fraction(delta)
    a = np.array([[float(exact.get((row, col), 0)) for col in range(30)] for row in range(30)])
    values = np.linalg.svdvals(a)
    assert holds(sketch.rank(), np.linalg.matrix_rank(a))
    assert all(holds(sketch.schatten(p), np.linalg.norm(values, p)) for p in (1, 2, 3, np.inf))
    assert all(map(holds, sketch.singular_values(10), values))


def test_rounding_residues_beside_a_huge_delta_do_not_count_as_entries():
    sketch = diagonal() + one_cell([1e18, -1e18]) + one_cell([0.1, 0.2, -0.3], at=(360, 360))
    assert (sketch.nnz, sketch.rank().estimate) == (COUNT, COUNT)


@pytest.mark.parametrize("huge", [[1e18], [1e18, -1e18]])
def test_a_full_table_drops_only_rounding_residues(huge):
    sketch = one_cell(huge, max_entries=2000) + diagonal(1e-9, max_entries=2000)
    for start in range(1000, 9000, 1000):
        for delta in (0.1, 0.2, -0.3):
            sketch.update(np.arange(start, start + 1000), 0, delta)
    assert sketch.nnz == COUNT + (len(huge) == 1)


def test_cell_errors_take_constant_memory(rng):
    sketch = Sketch()
    sketch.update(np.arange(50_000), 0, rng.normal(size=50_000))
    assert sketch._state.at_rest().nbytes <= 24 * (50_000 + KEPT)


@pytest.mark.parametrize("kind", ["general", "psd", "sparse"])
@pytest.mark.parametrize("huge", [[1e18], [1e18, -1e18]])
def test_a_sketch_allows_for_all_the_values_under_its_floor(kind, huge):
    spec = {"kind": kind, "size": 128, "max_entries": 0}
    sketch = diagonal(0.1, 20_000, **spec) + one_cell(huge, (10**6, 10**6), **spec)
    values = np.r_[np.full(20_000, 0.1), sum(huge)]
    for p in (2, 4) if kind == "sparse" else (0.5, 1, 2, 4):
        assert holds(answer := sketch.schatten(p), np.linalg.norm(values, p))
        assert answer.method != "exact" or answer.lower == approx(answer.upper)
    if kind != "sparse":
        assert holds(sketch.rank(), np.count_nonzero(values))
        assert sketch.rank().method == "bounds"
        assert holds(sketch.singular_values(500)[-1], 0.1)


@pytest.mark.parametrize("size", [32, 64])
@pytest.mark.parametrize("is_taken_back", [False, True])
def test_rows_allow_for_what_a_huge_row_hides(rng, size, is_taken_back):
    rows, huge = rng.normal(size=(500, 64)), np.eye(64)[:1] * 1e18
    sketch = Sketch((None, 64), size, kind="rows")
    sketch.append_rows(rows)
    for sign in (1, -1)[: 1 + is_taken_back]:
        sketch.append_rows(huge, sign)
    assert holds(sketch.rank(), 64)
    assert sketch.rank().method == "bounds"
    assert holds(sketch.singular_values(20)[-1], np.linalg.svdvals(rows)[19])


def test_a_state_stored_without_cell_errors_keeps_its_entries_and_valid_intervals():
    header = json.loads(file.to_message((diagonal() + one_cell([1, 1e18, -1e18]))._state))
    del header["cell_errors"], header["grain"]
    sketch = Sketch._of(file.from_message(json.dumps(header).encode()))
    assert sketch.nnz == COUNT
    assert holds(sketch.schatten(1), 100 * COUNT + 1)
    assert holds(sketch.rank(), COUNT + 1)


@pytest.mark.parametrize(
    "damage",
    [{"noise": -1}, {"grain": {"finest": 1}}, {"cell_errors": file._written(Updates(*np.array([[0], [0], [-1]])), 0)}],
)
def test_damaged_rounding_fields_in_a_header_are_refused(damage):
    header = json.loads(file.to_message(one_cell([0.1])._state)) | damage
    with pytest.raises(InvalidInput, match="damaged"):
        file.from_message(json.dumps(header).encode())
