"""Numbering an array's distinct values, and filtering it by a set of values, in one pass and without sorting."""

import secrets

import numpy as np

from schatten_sketches.arrays import Array, Words, frozen
from schatten_sketches.compiled import compiled
from schatten_sketches.hashing import mix

SALT = np.uint64(secrets.randbits(64))  # so that no input can be made to collide in a table. No result depends on it
FIRST_ROOM, GROWTH = 1 << 13, 8  # the table starts small, so that it stays in the cache while the values are few
BITS_EACH = 32  # per wanted value, in the bit table of `sifted`


def distinct(indices: Array) -> tuple[Array, Array]:
    """Return where each distinct index first occurs, in order; and the number of each index among those."""
    words = frozen(indices, np.int64).view(np.uint64)
    found, firsts, numbers = np.empty(len(words), np.uint64), *np.empty((2, len(words)), np.uint32)
    done, count, room = 0, 0, FIRST_ROOM
    while done < len(words):
        slots = np.zeros(1 << (2 * min(room, count + len(words) - done)).bit_length(), np.uint32)
        done, count = _number(slots, SALT, words, done, found, count, firsts, numbers)
        room = GROWTH * count
    return firsts[:count], numbers


@compiled(brief=True)
def _number(
    slots: Array, salt: np.uint64, words: Words, done: int, found: Words, count: int, firsts: Array, numbers: Array
) -> tuple[int, int]:
    """Number the words from `done` on, until the slots are half full. Return how far it got, and the distinct count.

    A slot holds a number plus one, so that 0 means empty.
    """
    mask = np.uint64(len(slots) - 1)
    for number in range(count):
        slot = mix(found[number] + salt) & mask
        while slots[slot]:
            slot = (slot + np.uint64(1)) & mask
        slots[slot] = number + 1
    coming, own = words[done:], numbers[done:]
    for i in range(len(coming)):  # apart, this is vectorised, and a mispredicted branch does not wait for it
        own[i] = mix(coming[i] + salt) & mask
    for i in range(len(coming)):
        slot = np.uint64(own[i])
        while slots[slot] and found[slots[slot] - np.uint32(1)] != coming[i]:
            slot = (slot + np.uint64(1)) & mask
        if not slots[slot]:
            if 2 * count == len(slots):
                return done + i, count
            found[count], firsts[count] = coming[i], done + i
            slots[slot] = count = count + 1
        own[i] = slots[slot] - 1
    return len(words), count


def sifted(indices: Array, wanted: Array) -> Array:
    """Return the places of all the indices that are wanted, and of up to one in thirty of the others."""
    bits = np.zeros(1 << (BITS_EACH * len(wanted) // 64).bit_length(), np.uint64)
    return _sift(bits, SALT, *(frozen(words, np.int64).view(np.uint64) for words in (indices, wanted)))


@compiled(brief=True)
def _sift(bits: Words, salt: np.uint64, words: Words, wanted: Words) -> Array:
    mask, top, one = np.uint64(len(bits) - 1), np.uint64(58), np.uint64(1)
    for word in wanted:
        mixed = mix(word + salt)
        bits[mixed & mask] |= one << (mixed >> top)
    places, count = np.empty(len(words), np.int64), 0
    for i in range(len(words)):
        mixed, places[count] = mix(words[i] + salt), i
        count += int(bits[mixed & mask] >> (mixed >> top) & one)
    return places[:count]
