"""What one does with a sketch, an answer and a scan in a notebook."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.sparse import csr_array

from schatten import Answer, InvalidInput, Sketch, scan
from tests.support.embeddings import Model, hourly, sketch_of
from tests.support.streams import HOUR, T

FIVE = Answer(5.0, 4.0, 7.0, 0.95, "spectrum")


@pytest.fixture
def diagonal():
    (sketch := Sketch()).update([0, 1], [0, 1], [4, -3])
    return sketch


def test_an_answer_compares_as_its_estimate():
    assert [FIVE == 5, FIVE != 5, 4 < FIVE <= 5, FIVE > FIVE, FIVE in {5}] == [True, False, True, False, True]


def test_an_answer_does_arithmetic_as_its_estimate():
    assert [FIVE / 2, 10 / FIVE, FIVE - FIVE, -FIVE, FIVE**2, 7 % FIVE, round(FIVE / 3, 1)] == [
        2.5,
        2,
        0,
        -5,
        25,
        2,
        1.7,
    ]
    assert (np.arange(2) * FIVE).tolist() == [0, 5]


def test_two_answers_are_equal_only_if_their_intervals_are():
    assert Answer(5.0, 5.0, 5.0, 0.95, "exact") != FIVE


def test_an_answer_of_zero_is_still_true():
    assert Sketch().rank()


def test_sum_of_sketches_returns_an_independent_sketch(diagonal):
    alone = sum([diagonal])
    alone.update(0, 0, 1)
    assert sum([diagonal, diagonal]).schatten(2) == 10


def test_a_norm_may_be_named_as_in_numpy(diagonal):
    assert [float(diagonal.schatten(name)) for name in ("nuc", "fro", "inf")] == pytest.approx([7, 5, 4])


def test_entries_can_be_counted_and_read_back(diagonal):
    assert (diagonal.nnz, diagonal.entries(col=1)["entries"]) == (2, [{"row": 1, "col": 1, "value": -3}])


def test_the_shape_of_a_rows_sketch_counts_its_rows(diagonal):
    assert (diagonal.shape, sketch_of(np.ones((7, 3))).shape) == ((None, None), (7, 3))


def test_a_sketch_shows_how_full_it_is():
    (sketch := Sketch(max_entries=100)).update(range(90), range(90))
    assert "exact with 90 of at most 100 entries" in repr(sketch)
    sketch.update(range(5000), range(5000))
    assert (sketch.nnz, "past its max_entries of 100" in repr(sketch)) == (None, True)


def test_notes_suggest_max_entries_once_a_sketch_is_past_it():
    (sketch := Sketch(size=64)).update(range(50_000), range(50_000))
    for note in (sketch.schatten("inf").note, sketch.singular_vectors()[0].note):
        assert "a max_entries of 50,000 would have kept it exact" in note


def test_notes_do_not_suggest_max_entries_for_a_file_saved_without_entries():
    (sketch := Sketch(size=64)).update(range(200), range(200))
    note = Sketch.from_bytes(sketch.to_bytes("values")).rank().note
    assert note
    assert "max_entries" not in note


@pytest.mark.parametrize("form", [np.asarray, csr_array])
@pytest.mark.parametrize(("count", "width"), [(256, 8), (5000, 384), (100_000, 2)])
def test_repeated_rows_have_rank_1_and_centred_rank_0(rng, form, count, width):
    sketch = sketch_of(form(np.tile(rng.normal(size=width), (count, 1))))
    assert (sketch.rank(), sketch.rank(center=True), sketch.schatten(2, center=True).lower) == (1, 0, 0)


def test_a_constant_column_adds_nothing_to_the_centred_rank(rng):
    rank = sketch_of(np.c_[rng.normal(size=(100_000, 4)), np.full(100_000, 0.3)]).rank(center=True)
    assert (rank.lower, rank.upper) == (4, 4)


@pytest.mark.parametrize("offset", [0, 1e3, 1e5, 2e6, 1e7, 1e9])
def test_centred_intervals_hold_when_a_large_mean_hides_values_in_rounding_error(rng, offset):
    rows = rng.normal(size=(2000, 64)) * np.r_[30, np.ones(31), np.full(32, 0.01)] + offset
    sketch, sigma = sketch_of(rows), np.linalg.svdvals(rows - rows.mean(axis=0))
    answers = [sketch.schatten(1, center=True), *sketch.singular_values(40, center=True)]
    for answer, true in zip(answers, [sigma.sum(), *sigma], strict=False):
        assert answer.lower * (1 - 1e-9) <= true <= answer.upper * (1 + 1e-9)
    if offset > 1e3:
        assert (rank := sketch.rank(center=True)).upper == 64
        assert offset < 2e6 or "subtract a typical row" in rank.note


def test_centring_does_not_turn_half_precision_into_rank(rng):
    rows = rng.normal(size=(2000, 5)) @ rng.normal(size=(5, 32)) / 2.2 + 20 * rng.normal(size=32)
    sketch = sketch_of(rows.astype(np.float16))
    assert (sketch.rank(), sketch.rank(center=True)) == (6, 5)


def test_the_file_of_one_entry_can_be_small():
    (sketch := Sketch(size=2048)).update(1, 2, 3)
    for data, load in ((sketch.to_bytes(compress=True), Sketch.from_bytes), (pickle.dumps(sketch), pickle.loads)):
        assert (len(data) < 10_000, load(data).entries()["entries"]) == (True, [{"row": 1, "col": 2, "value": 3}])


def test_the_plot_has_the_singular_values(diagonal):
    (line,) = diagonal.plot(axes=Figure().subplots()).lines
    assert line.get_ydata() == pytest.approx([4, 3])


def test_a_scan_goes_into_a_data_frame():
    table = scan({"src": [1, 2], "dst": [3, 4], "bytes": [3, 4], "time": [T, T + HOUR]}, "1h").to_pandas()
    assert (table["frobenius"].tolist(), table["start"].dt.hour.tolist()) == ([3, 4], [0, 1])
    assert (str(table["start"].dt.tz), table["score"].isna().all(), "effective_rank" in table) == ("UTC", True, False)


def test_a_scan_of_vectors_has_their_effective_rank(rng):
    sigma = np.linalg.svdvals(rows := Model(rng).rows())
    shares = sigma / sigma.sum()
    table = scan(hourly([rows]), "1h").to_pandas()
    assert table["effective_rank"].tolist() == pytest.approx([np.exp(-shares @ np.log(shares))])


def test_numpy_accepts_an_answer_as_a_number():
    rows = np.diag([3.0, 4.0, 0.0])
    sketch = sketch_of(rows)
    assert (rows / sketch.schatten(2)).dtype == float
    assert np.sqrt(sketch.schatten(2)) == pytest.approx(5**0.5)
    assert rows[:, : sketch.rank()].shape == (3, 2)
    assert (sketch / 2).schatten(2) == pytest.approx(2.5)
    with pytest.raises(TypeError, match="not a whole number"):
        rows[: sketch.schatten(4)]


def test_vectors_and_times_are_read_from_numpy_and_pandas_types(rng):
    vectors, hours = rng.normal(size=(6, 4)), np.datetime64("2024-03-04T00", "h") + np.arange(6) // 2
    assert scan({"vector": vectors, "time": hours}, "1h")[-2:].to_pandas()["start"].dt.hour.tolist() == [1, 2]
    column = pd.Series(list(vectors))
    (sketch := Sketch((None, 4), kind="rows")).append_rows(column)
    assert sketch.gram() == pytest.approx(vectors.T @ vectors)


def test_an_empty_row_of_a_sparse_array_is_a_row():
    dense = np.array([[1.0, 0], [0, 0], [3, 1], [0, 0]])
    sketch = sketch_of(sparse := csr_array(dense))
    assert sketch.shape == (4, 2)
    assert sketch.schatten(2, center=True) == pytest.approx(np.linalg.norm(dense - dense.mean(axis=0)))
    assert (sketch.novelty(sparse, sketch_of(np.eye(2))) > 0).tolist() == [True, False, True, False]


def test_the_client_takes_numpys_numbers_and_says_that_a_sketch_is_not_in_the_service(service):
    matrix = service.create(window="1h", keep=np.int64(5))
    assert matrix.info()["keep"] == 5
    with pytest.raises(InvalidInput, match="not a Sketch"):
        matrix.minus(Sketch())
