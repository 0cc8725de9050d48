"""The hash and the kernel, against a sender written from docs/format.md."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from schatten import Sketch
from schatten_readers.decode.keys import indexed
from schatten_readers.objects import read_columns
from schatten_readers.options import Options
from schatten_sketches import hashing
from schatten_sketches.batch import Updates
from schatten_sketches.encoding.codec import narrowed
from schatten_sketches.kinds import kind_of
from schatten_sketches.spec import Spec
from tests.support.matrices import sketched, stream

GAMMA = np.uint64(0x9E3779B97F4A7C15)


def mix(z):
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def draw(key, index):
    return mix(key + np.atleast_1d(np.uint64(index)) * GAMMA)


def word(seed, number, index):
    return draw(draw(draw(np.uint64(seed), 1), number), index)


def bucket(words, width):
    return ((words >> 32) * np.uint64(width) >> 32).astype(int)


def sign(words):
    return 1 - 2 * (words & 1).astype(int)


def reference(spec, rows, cols, deltas):
    def hashed(side, first, index):
        if side.whole:
            return [(index, 1)]
        return [
            (bucket(w, side.width), sign(w)) for w in (word(spec.seed, first + b, index) for b in range(side.blocks))
        ]

    down, across = spec.sides
    parts = [
        np.bincount(i * across.width + j, s * t * deltas, down.width * across.width)
        for i, s in hashed(down, 0, rows)
        for j, t in hashed(across, 16, cols)
    ]
    if not (down.whole and across.whole):
        words = word(spec.seed, 32, rows), word(spec.seed, 33, cols)
        entry, width = mix(words[0] + words[1]), min(64 * max(spec.sizes), 65536)
        parts.append(np.bincount(bucket(entry, width), sign(entry) * deltas, width))
        for side, w in zip(spec.sides, words, strict=True):
            if not side.whole:
                buckets = min(max(side.size, 128), 1024)
                level = 32 - np.frexp(((w & 0xFFFFFFFF) | 1).astype(float))[1]
                weighted = ((entry & 2046).astype(int) - 1023) * deltas
                parts.append(np.bincount(level * buckets + bucket(w, buckets), weighted, 32 * buckets))
    return np.concatenate(parts)


def test_the_hash_is_splitmix64():
    """The published first outputs for the seed 1234567."""
    words = hashing.draws(np.uint64(1234567), np.arange(1, 4, dtype=np.uint64))
    assert words.tolist() == [6457827717110365317, 3203168211198807973, 9817491932198370423]


@pytest.mark.parametrize(
    "spec",
    [
        {},
        {"size": 50, "blocks": 3, "seed": 2**64 - 1},
        {"size": (32, 200), "blocks": 1},
        {"shape": (None, 300)},
        {"shape": (300, None), "blocks": 8},
        {"size": (60, 6000), "blocks": 6},
        {"size": 900, "blocks": 9},
        {"shape": (300, 400)},
    ],
    ids=str,
)
@pytest.mark.parametrize("unit", [1, 0.25, 2**20], ids=["counts", "fractions", "past 32 bits"])
def test_the_kernel_equals_the_reference(spec, unit, rng):
    rows, cols = (rng.integers(0, n, 250_001, dtype=np.uint64).astype(np.int64) for n in Spec(**spec).lengths)
    deltas = unit * rng.integers(-9, 10, len(rows))
    assert np.array_equal(
        sketched((rows, cols, deltas), **spec)._state.values, reference(Spec(**spec), rows, cols, deltas)
    )


@pytest.mark.parametrize("delta", [2**19 - 1, 1 - 2**19, 2**19, -(2**19), 2**31])
def test_deltas_around_the_packing_limit_match_the_reference(delta, rng):
    rows, cols = rng.integers(0, 10**6, (2, 100_000))
    deltas = np.r_[delta, np.ones(len(rows) - 1)]
    kind = kind_of(Spec())
    added = kind.add(values := np.zeros(kind.words), Updates(rows, cols, deltas))
    assert np.array_equal(values, reference(Spec(), rows, cols, deltas))
    assert added == (np.abs(deltas).sum(), 0, None)


@pytest.mark.parametrize("delta", [1, -7, 2**19 - 1])
def test_updates_that_fill_one_bin_many_times_match_the_reference(delta):
    zeros, deltas = np.zeros(100_000, np.int64), np.full(100_000, float(delta))
    kind = kind_of(Spec())
    kind.add(values := np.zeros(kind.words), Updates(zeros, zeros, deltas))
    assert np.array_equal(values, reference(Spec(), zeros, zeros, deltas))


@pytest.mark.parametrize("width", [2**10, 2**10 + 1])
@pytest.mark.parametrize("delta", [0, 7, -8])
@pytest.mark.parametrize("wide", ["cols", "hashed rows", "whole rows"])
def test_block_widths_around_the_packing_limit_match_the_reference(wide, width, delta):
    spec = {
        "cols": Spec(shape=(2, None), size=(2, 4 * width)),
        "hashed rows": Spec(size=(4 * width, 8)),
        "whole rows": Spec(shape=(width, None), size=(width, 8)),
    }[wide]
    kind, cols = kind_of(spec), np.arange(50_000)
    rows, deltas = cols % min(spec.lengths[0], len(cols)), np.full(len(cols), float(delta))
    kind.add(values := np.zeros(kind.words), Updates(rows, cols, deltas))
    assert np.array_equal(values, reference(spec, rows, cols, deltas))


@pytest.mark.parametrize("count", [300, 100_000])
@pytest.mark.parametrize("most", [2**16, 2**32, 2**32 + 1])
@pytest.mark.parametrize("least", [-1, -128, -129])
def test_narrowed_updates_give_the_same_sketch(count, most, least, rng):
    rows, cols = rng.integers(most - 1000, most, (2, count))
    rows[-1], deltas = most - 1, np.r_[np.ones(count - 1), least]
    kind = kind_of(Spec())
    added = kind.add(values := np.zeros(kind.words), narrowed(Updates(rows, cols, deltas)))
    assert np.array_equal(values, reference(Spec(), rows, cols, deltas))
    assert added == (np.abs(deltas).sum(), 0, None)


@given(st.lists(st.text(min_size=1), min_size=1, max_size=5))
def test_text_keys_equal_the_reference(keys):
    def index(key):
        data = key.encode()
        state = mix(np.array([len(data)], np.uint64) + GAMMA)
        for start in range(0, len(data), 8):
            state = mix((state ^ np.uint64(int.from_bytes(data[start : start + 8], "little"))) + GAMMA)
        return int(state[0]) >> 1

    updates = read_columns(["x", *keys], ["x", *keys], None, Options(Spec(keys="text")))
    assert indexed(updates[1:]).rows.tolist() == [index(key) for key in keys]


def test_an_integer_key_is_its_decimal_text():
    seven, text, padded = (sketched(([key], ["a"]), keys="text", size=64) for key in (7, "7", "007"))
    assert seven.to_bytes() == text.to_bytes() != padded.to_bytes()


TRIPLES = st.lists(st.tuples(st.integers(0, 2**63 - 1), st.integers(0, 40), st.integers(-(10**6), 10**6)), min_size=1)


@given(TRIPLES, TRIPLES)
def test_whole_numbers_merge_bit_for_bit_in_any_order(first, second):
    a, b, both = (sketched(zip(*triples, strict=True), size=16) for triples in (first, second, (first + second)[::-1]))
    assert (a + b).to_bytes() == both.to_bytes()
    assert np.array_equal((both - b)._state.values, a._state.values)
    assert (both - a - b).schatten(1).upper == 0


def test_a_large_batch_on_many_cores_equals_small_ones(rng):
    columns, piecewise = stream(1_300_000, rng), Sketch()
    for start in range(0, 1_300_000, 100_000):
        piecewise.update(*(column[start : start + 100_000] for column in columns))
    assert sketched(columns).to_bytes() == piecewise.to_bytes() == pickle.loads(pickle.dumps(piecewise)).to_bytes()
