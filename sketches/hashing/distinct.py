"""Numbering the distinct values of an array, in one pass and without sorting."""

import secrets

import numpy as np

from sketches.arrays import Array, Words, frozen
from sketches.compiled import compiled
from sketches.hashing import mix

SALT = np.uint64(secrets.randbits(64))  # so that no input can be made to collide in a table. No result depends on it
FIRST_ROOM, GROWTH = 1 << 10, 8  # the table starts small, so that it stays in the cache while the values are few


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
    """Goes on until the slots are half full. A slot holds a number plus one."""
    mask = np.uint64(len(slots) - 1)
    for number in range(count):
        slot = mix(found[number] + salt) & mask
        while slots[slot]:
            slot = (slot + np.uint64(1)) & mask
        slots[slot] = number + 1
    for i in range(done, len(words)):
        slot = mix(words[i] + salt) & mask
        while slots[slot] and found[slots[slot] - np.uint32(1)] != words[i]:
            slot = (slot + np.uint64(1)) & mask
        if not slots[slot]:
            if 2 * count == len(slots):
                return i, count
            found[count], firsts[count] = words[i], i
            slots[slot] = count = count + 1
        numbers[i] = slots[slot] - 1
    return len(words), count
