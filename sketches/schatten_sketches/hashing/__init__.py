"""The hash. It is part of the file format (docs/format.md) and can never change."""

from collections.abc import Sequence

import numpy as np

from schatten_sketches.arrays import Array, Words, frozen
from schatten_sketches.compiled import compiled, inlined

GAMMA = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_EIGHT, _SIXTEEN = np.uint64(8), np.uint64(16)

Four = tuple[np.uint64, np.uint64, np.uint64, np.uint64]

# Each use of the hash draws on a numbered stream of the seed. Block b of a side uses its first stream plus b.
ROW_BLOCKS, COL_BLOCKS, COMPANIONS, SAMPLES, SURVEYS, PASSES = 0, 16, 32, 48, 64, 1024


@inlined
def mix(z: np.uint64) -> np.uint64:
    """SplitMix64's output function, a bijection on 64-bit words."""
    z = (z ^ (z >> np.uint64(30))) * _FIRST
    z = (z ^ (z >> np.uint64(27))) * _SECOND
    return z ^ (z >> np.uint64(31))


@inlined
def draw(key: np.uint64, index: np.uint64) -> np.uint64:
    """Return the word at position `index` of the SplitMix64 sequence that starts from `key`."""
    return mix(key + index * GAMMA)


@inlined
def _step(words: Four, shift: int, factor: np.uint64) -> Four:
    (a, b, c, d), by = words, np.uint64(shift)
    a, b, c, d = a ^ (a >> by), b ^ (b >> by), c ^ (c >> by), d ^ (d >> by)
    return a * factor, b * factor, c * factor, d * factor


@inlined
def four_draws(keys: Four, index: np.uint64) -> Four:
    """Return `draw` for each key. They are interleaved, so that the processor has other work while it multiplies."""
    (a, b, c, d), offset = keys, index * GAMMA
    words = a + offset, b + offset, c + offset, d + offset
    return _step(_step(_step(words, 30, _FIRST), 27, _SECOND), 31, np.uint64(1))


@inlined
def bucket(word: np.uint64, width: int) -> np.uint64:
    """Scale the high half of a word to 0 … width − 1."""
    return ((word >> np.uint64(32)) * np.uint64(np.uint32(width))) >> np.uint64(32)


@compiled(brief=True)
def draws(key: np.uint64, indices: Words) -> Words:
    words = np.empty(len(indices), np.uint64)
    for i in range(len(indices)):
        words[i] = draw(key, indices[i])
    return words


def stream_keys(seed: int, first: int, count: int) -> Words:
    root = draws(np.uint64(seed), np.ones(1, np.uint64))[0]
    return draws(root, np.arange(first, first + count, dtype=np.uint64))


@inlined
def word_at(data: Array, start: np.uint64) -> np.uint64:
    """Read eight bytes as a little-endian word. This compiles to one load."""
    word = np.uint64(0)
    for j in range(8):
        word |= np.uint64(data[start + np.uint64(j)]) << np.uint64(8 * j)
    return word


@inlined
def _first_bytes(word: np.uint64, count: np.uint64) -> np.uint64:
    """Keep from 1 to 8 of a word's bytes."""
    return word & ~np.uint64(0) >> (_EIGHT * (_EIGHT - count) & np.uint64(63))


@compiled(brief=True)
def text_indices(utf8: Array, offsets: Array) -> Array:
    """Return the index, below 2^63, that stands for each string utf8[offsets[i]:offsets[i + 1]]."""
    indices, size = np.empty(len(offsets) - 1, np.int64), np.uint64(len(utf8))
    for i in range(len(indices)):
        first, end = np.uint64(offsets[i]), np.uint64(offsets[i + 1])
        length = end - first
        state = mix(length + GAMMA)
        if length and first + _SIXTEEN <= size:  # two words with no branch, since addresses have one or two at random
            count = min(length, _SIXTEEN)
            one = mix((state ^ _first_bytes(word_at(utf8, first), min(count, _EIGHT))) + GAMMA)
            two = mix((one ^ _first_bytes(word_at(utf8, first + _EIGHT), max(count, _EIGHT) - _EIGHT)) + GAMMA)
            state, first = one ^ (one ^ two) * np.uint64(count > _EIGHT), first + _SIXTEEN
        while first < end:
            word, count = np.uint64(0), min(end - first, _EIGHT)
            if first + _EIGHT <= size:
                word = _first_bytes(word_at(utf8, first), count)
            else:
                for j in range(int(count)):
                    word |= np.uint64(utf8[first + np.uint64(j)]) << np.uint64(8 * j)
            state, first = mix((state ^ word) + GAMMA), first + _EIGHT
        indices[i] = state >> np.uint64(1)
    return indices


def indices_of_texts(texts: Sequence[str]) -> Array:
    encoded = [text.encode(errors="replace") for text in texts]
    utf8, offsets = np.frombuffer(b"".join(encoded), np.uint8), np.cumsum([0, *map(len, encoded)])
    return text_indices(frozen(utf8, np.uint8), frozen(offsets, np.int64))
