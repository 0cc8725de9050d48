"""Adds up a batch's repeated pairs before it is logged and sent, where that makes it much shorter.

Only whole deltas of one sign are added together. So the sums, their magnitudes and their rounding stay as they were.
"""

from dataclasses import replace

import numpy as np

from schatten_sketches.arrays import EXACT_LIMIT, Array, Floats, Words
from schatten_sketches.batch import Batch, Updates, widened
from schatten_sketches.compiled import compiled
from schatten_sketches.hashing import GAMMA
from schatten_sketches.kinds import kernel
from schatten_sketches.spec import Spec
from schatten_sketches.state import State
from schatten_sketches.state.grain import Grain

TRIAL = 1 << 13  # updates that show whether pairs repeat. A shorter batch is left as it is
MOST_LEFT = 7 / 8  # of those, for the whole batch to be worth a pass
MAX_BITS = 18  # of a slot's number, so that the table stays in the cache


def condensed(batch: Batch, spec: Spec) -> list[Batch | State]:
    """Return parts with the same sum as a batch that has no times. A state with no entries keeps its count."""
    if not isinstance(batch, Updates) or len(batch) < TRIAL or len(_summed(batch[:TRIAL])) > MOST_LEFT * TRIAL:
        return [batch]
    shorter = _summed(batch)
    spared = len(batch) - len(shorter)
    return [shorter, replace(State.zero(spec), updates=spared, grain=Grain.of_whole_numbers(spared))]


def compile_condensing() -> None:
    """Compile its loop now, so that the first large batch does not wait for the compiler."""
    _summed(Updates(np.arange(TRIAL), np.arange(TRIAL), np.ones(TRIAL)))


def _summed(updates: Updates) -> Updates:
    rows, cols, deltas = widened(updates)
    mass, inexact = kernel.weigh(deltas)
    if inexact or mass >= EXACT_LIMIT:
        return updates
    firsts, sums = _add_repeats(rows, cols, deltas, min(len(deltas).bit_length(), MAX_BITS))
    return replace(updates[firsts], deltas=sums)


@compiled()
def _add_repeats(rows: Words, cols: Words, deltas: Floats, bits: int) -> tuple[Array, Floats]:
    """Return the place at which each sum begins, and the sums.

    A slot belongs to the first pair that falls into it, and any other there is left as it is. That leaves no branch to
    mispredict, and no input that is slow. The passes are apart so that no read waits for the one before it.
    """
    count = len(deltas)
    slots, places, sums = np.empty(1 << bits, np.uint32), np.empty(count, np.uint32), np.zeros(count)
    for i in range(count):
        places[i] = ((rows[i] * GAMMA ^ cols[i]) + np.uint64(deltas[i] < 0)) * GAMMA >> np.uint64(64 - bits)
    for i in range(count - 1, -1, -1):
        slots[places[i]] = i
    for i in range(count):
        places[i] = slots[places[i]]
    for i in range(count):
        first = places[i]
        is_repeat = (rows[first] == rows[i]) & (cols[first] == cols[i]) & ((deltas[first] < 0) == (deltas[i] < 0))
        places[i] = first if is_repeat else i
    for i in range(count):
        sums[places[i]] += deltas[i]
    firsts, found = np.empty(count, np.int64), 0
    for i in range(count):
        firsts[found], sums[found], found = i, sums[i], found + int(places[i] == i)
    return firsts[:found], sums[:found]
