"""The index of a text key is the one that docs/format.md defines, whatever lies around it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from schatten_sketches import hashing

GAMMA, WORD = 0x9E3779B97F4A7C15, 2**64


def mix(z):
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % WORD
    z = (z ^ z >> 27) * 0x94D049BB133111EB % WORD
    return z ^ z >> 31


def index_of(key):
    state = mix((len(key) + GAMMA) % WORD)
    for start in range(0, len(key), 8):
        state = mix(((state ^ int.from_bytes(key[start : start + 8], "little")) + GAMMA) % WORD)
    return state >> 1


def check(keys, before=b"", after=b""):
    utf8 = np.frombuffer(before + b"".join(keys) + after, np.uint8)
    offsets = np.cumsum([len(before), *map(len, keys)])
    assert hashing.text_indices(utf8, offsets).tolist() == list(map(index_of, keys))


@given(st.lists(st.binary(max_size=100), max_size=6), st.binary(max_size=9), st.binary(max_size=9))
def test_a_key_s_index_does_not_depend_on_its_neighbours(keys, before, after):
    check(keys, before, after)


@pytest.mark.parametrize("longest", [1, 8, 9, 16, 40, 41, 300])
def test_many_keys_of_mixed_lengths(longest, rng):
    check([rng.bytes(length) for length in rng.integers(0, longest + 1, 40 * hashing.RUN + 3)])
