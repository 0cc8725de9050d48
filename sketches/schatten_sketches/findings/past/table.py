"""A bounded map from 64-bit ids to rows of numbers, whose versions share their arrays.

It is a few sorted layers, each much smaller than the one below. Writing adds a layer, and merges those of like size.
So over time a write costs about its own size, and keeping an earlier version of the table costs nothing.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from schatten_sketches.arrays import Floats, Words
from schatten_sketches.compiled import compiled

FAN = 8  # each layer is at least this many times as long as the one above
SMALL = 512  # rows of a layer that is quicker to merge than to search


class Layer(NamedTuple):
    ids: Words
    rows: Floats


class Table(NamedTuple):
    layers: tuple[Layer, ...] = ()
    """The oldest and longest comes first. Where two have the same id, the later counts."""

    def find(self, ids: Words, width: int) -> Floats:
        """Return the row of each of these ids, which are in order; or zeros."""
        found = np.zeros((len(ids), width))
        for layer in self.layers:
            _look_up(*layer, ids, found)
        return found

    def has_lowest_layer_of(self, other: "Table") -> bool:
        return bool(self.layers and other.layers) and self.layers[0] is other.layers[0]

    def with_rows(self, ids: Words, rows: Floats, room: int, worth: Callable[[Floats], Floats]) -> "Table":
        """Write rows under these ids, which are in order.

        The lowest layer keeps only rows of positive worth, and of those the `room` that are worth most.
        """
        if not len(ids):
            return self
        layers, top = list(self.layers), Layer(ids, rows)
        while layers and len(layers[-1].ids) < max(FAN * len(top.ids), SMALL):
            top = Layer(*_merged(*layers.pop(), *top))
        if not layers:
            top = _trimmed(top, worth(top.rows), room)
        return Table((*layers, top) if len(top.ids) else ())


@compiled()
def _look_up(own_ids: Words, own_rows: Floats, ids: Words, found: Floats) -> None:
    """Each search gallops on from where the last one ended, so many ids cost no more than a walk through the layer."""
    place = 0
    for i in range(len(ids)):
        stride = 1
        while place + stride < len(own_ids) and own_ids[place + stride] <= ids[i]:
            place, stride = place + stride, 2 * stride
        while stride := stride // 2:
            if place + stride < len(own_ids) and own_ids[place + stride] <= ids[i]:
                place += stride
        if own_ids[place] == ids[i]:
            for column in range(found.shape[1]):
                found[i, column] = own_rows[place, column]


@compiled()
def _merged(old_ids: Words, old_rows: Floats, new_ids: Words, new_rows: Floats) -> tuple[Words, Floats]:
    ids = np.empty(len(old_ids) + len(new_ids), np.uint64)
    rows, old, new, count = np.empty((len(ids), old_rows.shape[1])), 0, 0, 0
    while old < len(old_ids) or new < len(new_ids):
        is_old = new == len(new_ids) or (old < len(old_ids) and old_ids[old] < new_ids[new])
        ids[count] = old_ids[old] if is_old else new_ids[new]
        for column in range(rows.shape[1]):
            rows[count, column] = old_rows[old, column] if is_old else new_rows[new, column]
        old += old < len(old_ids) and old_ids[old] == ids[count]
        new, count = new + (not is_old), count + 1
    return ids[:count].copy(), rows[:count].copy()


def _trimmed(layer: Layer, worth: Floats, room: int) -> Layer:
    least = max(np.partition(worth, -room)[-room], 0) if len(worth) > room else 0
    kept = worth > least
    if least > 0:  # among equals, those with the lowest ids stay
        kept[np.flatnonzero(worth == least)[: room - np.count_nonzero(kept)]] = True
    return layer if kept.all() else Layer(layer.ids[kept], layer.rows[kept])
