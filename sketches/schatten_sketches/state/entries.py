"""The non-zero entries of a matrix, for as long as they are few.

They lie in three arrays, in the order of their arrival. While updates come, an open-addressed table of slots finds
each entry's place in those arrays. Compacted entries (`at_rest`) have no slots, and take at most 24 bytes each.
"""

import numpy as np

from schatten_sketches.arrays import Array, Floats, Words
from schatten_sketches.batch import Updates, widened
from schatten_sketches.compiled import compiled, inlined
from schatten_sketches.hashing import draw, mix
from schatten_sketches.hashing.distinct import SALT
from schatten_sketches.intrinsics import AHEAD, prefetch
from schatten_sketches.kinds.kernel import add_measured

FIRST_ROOM = 1 << 15  # entries, unless the first batch is shorter
GROWTH = 4
RUN = 256  # updates whose entries are fetched into the cache together
SPARE = 1 / 8  # of the limit. Cancelled entries may fill this before they are cleared away


class Entries:
    def __init__(self, listed: Updates | None = None) -> None:
        """Start from `listed`, which has no zero and no cell twice. Its arrays are shared, and never changed."""
        self._held = Updates.join([]) if listed is None else listed
        self._used = self._nonzero = len(self._held)
        self._slots: Array | None = None

    def __len__(self) -> int:
        return self._nonzero

    def __reduce__(self) -> tuple[type, tuple[Updates]]:
        """Pickle without the hash table, since another process has a different salt."""
        return Entries, (self.at_rest().listed(),)

    @property
    def nbytes(self) -> int:
        return self._held.nbytes + (0 if self._slots is None else self._slots.nbytes)

    def listed(self) -> Updates:
        """Return the entries in no particular order, and perhaps in arrays that a later `add` changes."""
        used = self._held[: self._used]
        return used if self._nonzero == self._used else used[used.deltas != 0]

    def at_rest(self) -> "Entries":
        """Return the same entries without spare capacity. Later changes to these do not affect them."""
        listed = self.listed()
        if self._slots is None:
            return Entries(listed)
        return Entries(Updates(listed.rows.copy(), listed.cols.copy(), listed.deltas.copy()))

    def add(self, updates: Updates, limit: int) -> tuple[int, Floats | None]:
        """Add updates in order, possibly stopping once more than `limit` entries are held.

        Return the number added, and the rounding error of each of those additions, or None if all are zero.
        """
        (rows, cols, deltas), done, lost = widened(updates), 0, 0.0
        errors = np.zeros(len(deltas))  # exact additions never touch its pages
        while done < len(deltas):
            if self._slots is None or self._used == len(self._held):
                if self._nonzero > limit:
                    break
                wanted = self._nonzero + min(len(deltas) - done, max((GROWTH - 1) * self._nonzero, FIRST_ROOM))
                self._rebuild(min(max(wanted, 2 * self._nonzero), limit + int(SPARE * limit) + 1))
            assert self._slots is not None
            table = self._held.rows.view(np.uint64), self._held.cols.view(np.uint64), self._held.deltas
            count, self._used, change, error = _add(
                self._slots, *table, self._used, SALT, rows[done:], cols[done:], deltas[done:], errors[done:]
            )
            done, self._nonzero, lost = done + count, self._nonzero + change, lost + error
        return done, errors[:done] if lost else None

    def _rebuild(self, room: int) -> None:
        """Move the entries to new arrays of capacity `room`, dropping those that have cancelled."""
        listed = self.listed()
        self._held = Updates(np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room))
        self._used = count = len(listed)
        self._held.rows[:count], self._held.cols[:count] = listed.rows, listed.cols
        self._held.deltas[:count] = listed.deltas
        self._slots = np.full(1 << (2 * room).bit_length(), -1, np.int32)  # at most half full
        _index(self._slots, self._held.rows[:count].view(np.uint64), self._held.cols[:count].view(np.uint64), SALT)


@inlined
def _first_slot(salt: np.uint64, row: np.uint64, col: np.uint64, mask: int) -> int:
    return np.int64(mix(draw(salt, row) + col) & np.uint64(mask))  # type: ignore[return-value]


@compiled(brief=True)
def _index(slots: Array, rows: Words, cols: Words, salt: np.uint64) -> None:
    mask = len(slots) - 1
    for place in range(len(rows)):
        later = min(place + AHEAD, len(rows) - 1)
        prefetch(slots, _first_slot(salt, rows[later], cols[later], mask))
        slot = _first_slot(salt, rows[place], cols[place], mask)
        while slots[slot] >= 0:
            slot = (slot + 1) & mask
        slots[slot] = place


@compiled(brief=True)
def _add(
    slots: Array,
    held_rows: Words,
    held_cols: Words,
    values: Floats,
    used: int,
    salt: np.uint64,
    rows: Words,
    cols: Words,
    deltas: Floats,
    errors: Floats,
) -> tuple[int, int, int, float]:
    """Add until a new entry finds no room, and write the rounding error of each addition.

    Return the updates added, the places now used, the change in the count of non-zeros, and the total error.
    """
    mask, change, lost = len(slots) - 1, 0, 0.0
    firsts = np.empty(RUN, np.int64)
    for start in range(0, len(deltas), RUN):
        run, run_rows, run_cols = deltas[start : start + RUN], rows[start:], cols[start:]
        for i in range(len(run)):
            firsts[i] = _first_slot(salt, run_rows[i], run_cols[i], mask)
        for i in range(len(run)):
            prefetch(slots, firsts[i])
        for i in range(len(run)):
            near = slots[np.uint64(firsts[i])]
            prefetch(held_rows, near)
            prefetch(held_cols, near)
            prefetch(values, near)
        for i in range(len(run)):
            row, col, slot = run_rows[i], run_cols[i], firsts[i]
            place = slots[np.uint64(slot)]
            while place >= 0 and (held_rows[np.uint64(place)] != row or held_cols[np.uint64(place)] != col):
                slot = (slot + 1) & mask
                place = slots[np.uint64(slot)]
            if place >= 0:
                change -= values[np.uint64(place)] != 0
                error = add_measured(values, np.uint64(place), run[i])
                if error:
                    errors[start + i] = error
                    lost += error
                change += values[np.uint64(place)] != 0
            elif used == len(values):
                return start + i, used, change, lost
            else:
                slots[slot], held_rows[used], held_cols[used], values[used] = used, row, col, run[i]
                used += 1
                change += run[i] != 0
    return len(deltas), used, change, lost
