"""The sample of keys and their names: it is bounded, favours heavy keys, and survives every encoding."""

import base64
import json
import pickle

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from schatten import InvalidInput, Sketch
from schatten_readers.decode.keys import indexed
from schatten_sketches.batch import Updates
from schatten_sketches.encoding import codec, file, key_members
from schatten_sketches.hashing.distinct import distinct, sifted
from schatten_sketches.hashing.names import MAX_NAME
from schatten_sketches.spec import Spec
from schatten_sketches.state import State, key_room
from tests.support.matrices import sketch_only
from tests.support.streams import flows, state_of

TEXT = Spec(size=16, keys="text")


def named(rows, cols, deltas=1.0):
    columns = (pa.array(list(map(str, side)), pa.large_string()) for side in (rows, cols))
    return indexed(Updates(*columns, np.broadcast_to(deltas, len(rows))))


def names_in(state, axis=0):
    keys = state.keys[axis]
    return set(keys.names.texts()) if keys.names else set()


@given(st.lists(st.integers(0, 2**63 - 1), max_size=20), st.integers(0, 5000))
def test_distinct_values_are_numbered_as_they_first_come(some, many):
    values = np.r_[np.array(some, np.int64), np.arange(many) % 3000, np.array(some, np.int64)]
    firsts, numbers = distinct(values)
    assert values[firsts].tolist() == list(dict.fromkeys(values.tolist()))
    assert np.array_equal(values[firsts][numbers], values)


@given(st.lists(st.integers(0, 2**63 - 1), max_size=20), st.integers(0, 3000))
def test_sifted_passes_all_wanted_values_and_few_others(some, many):
    wanted = np.r_[np.array(some, np.int64), np.arange(many)]
    values = np.r_[np.array(some, np.int64), np.arange(50_000)]
    is_passed, is_wanted = np.isin(np.arange(len(values)), sifted(values, wanted)), np.isin(values, wanted)
    assert is_passed[is_wanted].all()
    assert is_passed[~is_wanted].mean() < 0.05


@pytest.mark.parametrize("way", ["batches", "states"])
def test_a_window_that_outgrows_its_entries_names_every_key_and_pair_that_it_samples(way, rng):
    spec, hosts = Spec(size=256, keys="text"), [f"host {n}" for n in range(9000)]
    window, batches = State.zero(spec, is_window=True), [named(*rng.choice(hosts, (2, 9000))) for _ in range(8)]
    for batch in batches:
        window.absorb(batch if way == "batches" else state_of(batch, spec=spec))
    pairs, name_of = window.survey.settled().held, dict(zip(named(hosts, hosts).rows.tolist(), hosts, strict=True))
    drawn = [(keys.indices, keys.names) for keys in window.keys]
    assert window.entries is None
    for indices, names in [*zip((pairs.rows, pairs.cols), pairs.names, strict=True), *drawn]:
        assert len(indices) > 1000
        assert names.texts() == [name_of[index] for index in indices.tolist()]


@given(st.lists(st.lists(st.tuples(st.text(min_size=1), st.text(min_size=1)), min_size=1), min_size=1, max_size=3))
def test_names_survive_the_log(batches):
    data = b"".join(codec.encode(named(*zip(*pairs, strict=True)).mirrored()) for pairs in batches)
    ((_, decoded),) = codec.decode(data, TEXT)
    again = named(*(side.texts() for side in decoded.names))
    assert (again.rows.tolist(), again.cols.tolist()) == (decoded.rows.tolist(), decoded.cols.tolist())
    assert set(decoded.names[0].texts()) == {name for pairs in batches for pair in pairs for name in pair}


@pytest.mark.parametrize("letter", ["a", "é", "東", "🙂"])
def test_a_long_name_is_cut_between_characters(letter):
    (sketch := Sketch(keys="text")).update([letter * 300 + "x", letter * 300 + "y"], "b", [2, 1])
    (first, _), (second, _) = Sketch.from_bytes(sketch.to_bytes("keys")).singular_vectors()[0].rows
    assert first == second == letter * ((MAX_NAME - 3) // len(letter.encode())) + "…"


def test_a_name_is_dropped_when_its_last_entry_cancels():
    state = state_of(named("ab", "xy"), named("a", "x", -1.0), spec=TEXT)
    assert (names_in(state), names_in(state, 1)) == ({"b"}, {"y"})


@pytest.mark.parametrize("limit", [None, 0])
def test_names_stay_within_their_room_and_the_heaviest_stay(limit, rng):
    state, room = state_of(named(["heavy"], ["x"], 1000.0), spec=TEXT, limit=limit), key_room(TEXT)
    for _ in range(100):
        state.absorb(named([f"{n:0200}" for n in rng.integers(0, 10**9, 10)], "x" * 10))
        assert state.sample.nbytes <= 2 * room.bytes + (1 << 16)
    assert (state.entries is None, state.keys[0].nbytes <= room.bytes) == (limit == 0, True)
    assert "heavy" in names_in(state)


def test_a_key_is_sampled_by_all_its_weight_across_shards(rng):
    """Keys 0 to 99 have weight 100, one unit in each of a hundred shards. A key of weight 1 has a chance of 3%."""
    spec, heavy = Spec(size=64), Updates(np.arange(100), np.arange(100), np.ones(100))
    shards = [state_of(Updates.join([flows(700, rng, 10**12), heavy]), spec=spec, limit=0) for _ in range(100)]
    rows, _ = sum(shards[1:], shards[0]).keys
    assert len(rows) == key_room(spec).keys[0]
    assert np.count_nonzero(rows.indices < 100) >= 85


def test_one_huge_delta_does_not_hide_the_other_keys(rng):
    batch = flows(20_000, rng, hosts=20)
    batch.deltas[7] = 1e30
    assert len(state_of(batch, spec=Spec(size=16), limit=0).keys[0]) == 20


@pytest.mark.parametrize("make", [Sketch, sketch_only])
def test_names_go_through_sums_products_files_and_pickles(make):
    one, other = make(keys="text", size=64), Sketch(keys="text", size=64)
    one.update(["ann"], ["bob"], [50])
    other.update(["cy"], ["dee"], [1])
    for sketch in (one + other, other - one, 0.5 * (other + one), pickle.loads(pickle.dumps(one))):
        message = Sketch._of(file.from_message(file.to_message(sketch._state)))
        stored = Sketch._of(codec.decode_state(codec.encode(sketch._state), sketch._state.spec))
        for copy in (Sketch.from_bytes(sketch.to_bytes("keys")), message, stored):
            (vector,) = copy.singular_vectors()
            assert (dict(vector.rows).keys(), dict(vector.cols).keys()) == ({"ann"}, {"bob"})
    (bare,) = Sketch.from_bytes(one.to_bytes()).singular_vectors()
    assert (bare.rows, "detail=keys" in (bare.note or "")) == (([(None, 1)], True) if make is Sketch else ([], True))


def test_only_the_detail_keys_writes_a_name():
    (sketch := Sketch(keys="text", size=8)).update(["a-private-name"], ["b"])
    written = [
        base64.b64encode(b"a-private-name") in sketch.to_bytes(detail) for detail in ("values", "entries", "keys")
    ]
    assert written == [False, False, True]


@pytest.mark.parametrize(
    ("field", "value"), [("names", b"eve"), ("lengths", b"\4\0"), ("ranks", b""), ("indices", b"\xff" * 8)]
)
def test_a_file_cannot_give_a_key_another_name(field, value):
    header = json.loads(file.to_message(state_of(named(["ann"], ["bob"]), spec=TEXT)))
    header["keys"]["rows"][field] = base64.b64encode(value).decode()
    with pytest.raises(InvalidInput, match="header is damaged"):
        file.from_message(json.dumps(header).encode())


def test_a_key_that_a_file_lists_twice_does_not_shift_the_names():
    state = State.zero(TEXT)
    state.absorb(named(["ann", "bob", "cy"], "xxx"))
    side = key_members._written_side(state.keys[0][np.array([0, 0, 1, 2])])
    state.sample = key_members.read({"keys": {"rows": side}}, TEXT)
    keys = codec.decode_state(codec.encode(state), TEXT).keys[0]
    assert keys.names.texts() == ["ann", "bob", "cy"]
    assert keys.indices.tolist() == named(["ann", "bob", "cy"], "xxx").rows.tolist()
