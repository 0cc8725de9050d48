"""The hash. It is part of the file format (docs/format.md) and can never change."""

from collections.abc import Sequence

import numpy as np

from schatten_sketches.arrays import Array, Words, frozen
from schatten_sketches.compiled import compiled, inlined

GAMMA = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_EIGHT = np.uint64(8)
RUN = 512  # strings that are hashed together
_TOGETHER = np.uint64(40)  # bytes of each, which cover an IPv6 address or a UUID. The rest is hashed string by string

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
def _word_from(utf8: Array, start: np.uint64) -> np.uint64:
    """Read up to eight bytes as a word. Near the end of the text it reads the last eight, and shifts them down."""
    at = min(start, np.uint64(len(utf8)) - _EIGHT)
    return word_at(utf8, at) >> (_EIGHT * (start - at) & np.uint64(63))


@inlined
def _absorbed(state: np.uint64, word: np.uint64, left: np.uint64) -> np.uint64:
    """Mix in the next word of a string that has `left` bytes to go."""
    own = word & ~np.uint64(0) >> (_EIGHT * (_EIGHT - min(left, _EIGHT)) & np.uint64(63))
    return mix((state ^ own) + GAMMA)


@compiled(brief=True)
def _text_words(utf8: Array, offsets: Words) -> Words:
    """Hash a run of strings a word at a time. Reading and mixing are separate loops, so the mixing is vectorised."""
    states, words = np.empty(len(offsets) - 1, np.uint64), np.empty(RUN, np.uint64)
    for start in range(0, len(states), RUN):
        run, starts, ends = states[start : start + RUN], offsets[start:], offsets[start + 1 :]
        longest = np.uint64(0)
        for i in range(len(run)):
            run[i], longest = mix(ends[i] - starts[i] + GAMMA), max(longest, ends[i] - starts[i])
        for step in range(int(min(longest + np.uint64(7), _TOGETHER) // _EIGHT)):
            done = np.uint64(8 * step)
            for i in range(len(run)):
                words[i] = _word_from(utf8, starts[i] + done)
            for i in range(len(run)):
                at, state = starts[i] + done, run[i]
                following = _absorbed(state, words[i], ends[i] - at)
                run[i] = following if at < ends[i] else state
        for i in range(len(run) if longest > _TOGETHER else 0):
            at = starts[i] + _TOGETHER
            while at < ends[i]:
                run[i], at = _absorbed(run[i], _word_from(utf8, at), ends[i] - at), at + _EIGHT
        for i in range(len(run)):
            run[i] >>= np.uint64(1)
    return states


def text_indices(utf8: Array, offsets: Array) -> Array:
    """Return the index, below 2^63, that stands for each string utf8[offsets[i]:offsets[i + 1]]."""
    padded = utf8 if len(utf8) >= 8 else np.concatenate([utf8, np.zeros(8, np.uint8)])
    return _text_words(frozen(padded, np.uint8), frozen(offsets, np.int64).view(np.uint64)).view(np.int64)


def indices_of_texts(texts: Sequence[str]) -> Array:
    encoded = [text.encode(errors="replace") for text in texts]
    return text_indices(np.frombuffer(b"".join(encoded), np.uint8), np.cumsum([0, *map(len, encoded)]))
