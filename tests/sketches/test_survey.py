"""The sample of pairs and the table of totals that a window keeps beside its sketch."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from schatten import Sketch
from schatten_sketches.batch import Updates
from schatten_sketches.encoding import codec, file
from schatten_sketches.spec import Spec
from schatten_sketches.state import State
from schatten_sketches.state.survey import dimensions, hash_keys, pair_hashes
from tests.support.streams import state_of

SPEC = Spec(size=8)
UPDATES = Updates(
    *np.random.default_rng(0).integers(0, 90, (2, 9000)), np.random.default_rng(1).integers(1, 9, 9000) * 1.0
)


def window(*batches, limit=100):
    return state_of(*batches, spec=SPEC, limit=limit, is_window=True)


def contents(state):
    pairs = (survey := state.survey.settled()).held.in_order()
    return survey.bound, [side.tolist() for side in (pairs.rows, pairs.cols, pairs.deltas, survey.totals)]


def test_a_survey_has_exactly_the_pairs_of_least_hash_with_their_true_values():
    entries = window(UPDATES, limit=10**6).entries
    first = entries[np.argsort(pair_hashes(hash_keys(SPEC), entries))[: dimensions(SPEC)[0]]].in_order()
    assert contents(window(UPDATES))[1][:3] == [first.rows.tolist(), first.cols.tolist(), first.deltas.tolist()]


def test_survey_totals_are_upper_bounds():
    assert (
        window(UPDATES).survey.total_upper_bounds(0, np.arange(90)) >= np.bincount(UPDATES.rows, UPDATES.deltas)
    ).all()


@given(st.lists(st.integers(0, len(UPDATES)), max_size=5), st.sampled_from([0, 100, 3000]))
def test_a_survey_does_not_depend_on_how_the_window_was_cut(cuts, limit):
    parts = [window(UPDATES[places], limit=limit) for places in np.split(np.arange(len(UPDATES)), sorted(cuts))]
    assert contents(State.sum(reversed(parts))) == contents(window(UPDATES))


@pytest.mark.parametrize(
    "carried",
    [
        lambda state: codec.decode_state(codec.encode(state), SPEC),
        lambda state: file.from_message(file.to_message(state)),
    ],
)
def test_a_survey_survives_the_encoding_of_its_window(carried):
    assert contents(carried(window(UPDATES))) == contents(window(UPDATES))


def test_a_window_loses_its_survey_when_a_sketch_without_one_is_added():
    assert (window(UPDATES) + state_of(UPDATES, spec=SPEC, limit=0)).survey is None


def test_a_sketch_file_has_no_survey():
    assert file.from_bytes(file.to_bytes(window(UPDATES), "keys")).survey is None


def test_a_sketch_keeps_its_max_entries_in_a_file():
    sketch = Sketch.from_bytes(Sketch(size=8, max_entries=5000).to_bytes())
    sketch.update(range(5000), range(5000))
    assert Sketch.from_bytes(sketch.to_bytes()).schatten(2).method == "exact"
    sketch.update(5000, 5000)
    assert sketch.rank().method != "exact"
