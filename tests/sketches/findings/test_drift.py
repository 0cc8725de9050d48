"""`drift`, on streams of embeddings whose story is known."""

import re

import numpy as np
import pytest

from schatten import InvalidInput, scan
from tests.support.embeddings import ROWS, WIDTH, Model, drifts, hourly, sketch_of
from tests.support.streams import unusual


@pytest.fixture
def model(rng):
    return Model(rng)


def after_a_quiet_start(model, *windows, **options):
    return scan(hourly([*(model.rows() for _ in range(30)), *windows]), "1h", **options)


def test_another_model_is_found_though_its_singular_values_are_the_same(model, rng):
    rotated = model.rows() @ np.linalg.qr(rng.normal(size=(WIDTH, WIDTH)))[0]
    found = drifts(after_a_quiet_start(model, rotated, model.rows()))
    assert list(found) == [30]
    assert "new directions" in found[30]


def test_a_new_topic_is_found_with_its_factor_of_energy(model):
    found = drifts(after_a_quiet_start(model, np.r_[model.rows(720), model.new_topic(80)], model.rows()))
    assert list(found) == [30]
    assert float(re.match(r"The rows point in 1 new direction, with ([\d.]+) times the expected", found[30])[1]) > 3


def test_a_collapse_gives_the_energy_that_is_left(model):
    found = drifts(after_a_quiet_start(model, model.rows(tail=0.3), model.rows()))
    assert list(found) == [30]
    assert re.search(r"collapsed: their \d+ weakest directions have 2\d% of the expected energy", found[30])


@pytest.mark.parametrize(
    ("factor", "sentence"),
    [
        (np.arange(ROWS)[:, None] % 2, "50% of the rows are all zero; none were expected"),
        (0, "100% of the rows are all zero; none were expected"),
        (100, "The rows have 100 times their expected length"),
        (0.5, "The rows have 50% of their expected length"),
        (-1, "has turned by 17"),
    ],
    ids=["half are zero", "all are zero", "longer", "shorter", "negated"],
)
def test_a_failing_service_is_one_finding(model, factor, sentence):
    listed = after_a_quiet_start(model, factor * model.rows(), model.rows(), model.rows())
    assert unusual(listed) == [30]
    assert sentence in drifts(listed)[30]


@pytest.mark.parametrize(("count", "width"), [(100, 50), (30, 200), (1000, 20)])
def test_one_hot_rows_raise_no_false_alarm(rng, count, width):
    shares = 1 / np.arange(1, width + 1)
    windows = [np.eye(width)[rng.choice(width, count, p=shares / shares.sum())] for _ in range(336)]
    assert unusual(scan(hourly(windows), "1h")) == []


def test_a_slow_collapse_is_found_in_its_first_half(model):
    found = drifts(after_a_quiet_start(model, *(model.rows(tail=tail) for tail in np.linspace(1, 0.1, 100))))
    assert 30 < min(found) < 80


def test_twice_or_half_the_rows_are_no_finding(model):
    assert unusual(after_a_quiet_start(model, *(model.rows(int(ROWS * x)) for x in (2, 1, 0.5, 1, 1)))) == []


@pytest.mark.parametrize("count", [1, 5, 40, 10 * ROWS])
def test_no_number_of_rows_is_drift(model, count):
    assert drifts(after_a_quiet_start(model, model.rows(count), model.rows())) == {}


def test_rows_whose_lengths_always_vary_are_no_drift(model, rng):
    windows = [rng.lognormal(0, 1, (ROWS, 1)) * model.rows() for _ in range(100)]
    assert drifts(scan(hourly(windows), "1h")) == {}


def test_a_lasting_change_is_reported_once(model, rng):
    other = Model(rng)
    assert list(drifts(after_a_quiet_start(model, *(other.rows() for _ in range(30))))) == [30]


def test_a_departure_from_a_reference_is_reported_for_as_long_as_it_lasts(model, rng):
    other, reference = Model(rng), sketch_of(model.rows(20_000))
    found = drifts(after_a_quiet_start(model, *(other.rows() for _ in range(20)), model.rows(), reference=reference))
    assert list(found) == list(range(30, 50))


def test_a_reference_of_another_width_is_refused(model):
    with pytest.raises(InvalidInput, match="one width, and these have 48 and 3"):
        after_a_quiet_start(model, reference=sketch_of(np.eye(3)))


def test_rows_whose_width_is_hashed_still_drift(model, rng):
    found = after_a_quiet_start(model, Model(rng).rows(), model.rows(), kind="rows", shape=(None, WIDTH), size=32)
    assert list(drifts(found)) == [30]


def test_changes_after_a_lasting_one_are_found(rng):
    def rows(turn):
        return rng.normal(size=(1000, 32)) * 0.9 ** np.arange(32) @ turn

    first, second = np.eye(32), np.linalg.qr(rng.normal(size=(32, 32)))[0]
    assert list(drifts(scan(hourly([rows(second if 30 <= n < 90 else first) for n in range(92)]), "1h"))) == [30, 90]


@pytest.mark.parametrize("has_reference", [False, True])
def test_incidents_do_not_hide_the_next(model, rng, has_reference):
    other, incidents = Model(rng), [3, 8] * has_reference + [30, 38, 46]
    windows = hourly([(other if n in incidents else model).rows() for n in range(48)])
    reference = sketch_of(model.rows(20_000)) if has_reference else None
    assert list(drifts(scan(windows, "1h", reference=reference))) == [30, 38, 46]


def test_a_small_change_does_not_hide_a_large_one(model, rng):
    topic, other = model.new_topic(40), Model(rng)
    windows = *(np.r_[model.rows(), topic] for _ in range(3)), other.rows(), other.rows()
    assert list(drifts(after_a_quiet_start(model, *windows))) == [30, 33]


def test_a_fifth_of_the_rows_is_a_drop(model):
    listed = after_a_quiet_start(model, model.rows(ROWS // 5), model.rows(), model.rows())
    assert [one["type"] for one in listed[30]["findings"]] == ["drop"]
