"""A bounded map from 64-bit ids to rows of numbers, whose versions share their arrays.

It is a few sorted layers, each much smaller than the one below. Writing adds a layer, and merges those of like size.
So over time a write costs about its own size, and keeping an earlier version of the table costs nothing.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sketches.arrays import Floats, Words

FAN = 8  # each layer is at least this many times as long as the one above
SMALL = 2048  # rows of a layer that is quicker to merge than to search


class Layer(NamedTuple):
    ids: Words
    rows: Floats


class Table(NamedTuple):
    layers: tuple[Layer, ...] = ()
    """The oldest and longest comes first. Where two have the same id, the later counts."""

    def find(self, ids: Words, width: int) -> Floats:
        """Return the row of each id, or zeros."""
        found = np.zeros((len(ids), width))
        for layer in self.layers:
            places = layer.ids[:-1].searchsorted(ids)
            hits = np.flatnonzero(layer.ids[places] == ids)
            found[hits] = layer.rows[places[hits]]
        return found

    def with_rows(self, ids: Words, rows: Floats, room: int, worth: Callable[[Floats], Floats]) -> "Table":
        """Write rows under these ids, which are in order.

        The lowest layer keeps only rows of positive worth, and of those the `room` that are worth most.
        """
        if not len(ids):
            return self
        layers, top = list(self.layers), Layer(ids, rows)
        while layers and len(layers[-1].ids) < max(FAN * len(top.ids), SMALL):
            top = _merged(layers.pop(), top)
        if not layers:
            top = _trimmed(top, worth(top.rows), room)
        return Table((*layers, top) if len(top.ids) else ())


def _merged(older: Layer, newer: Layer) -> Layer:
    ids = np.concatenate([older.ids, newer.ids])
    order = np.argsort(ids, kind="stable")  # this merges the two ordered halves in one pass
    ids = ids[order]
    last = np.append(ids[:-1] != ids[1:], True)
    return Layer(ids[last], np.concatenate([older.rows, newer.rows]).take(order[last], axis=0))


def _trimmed(layer: Layer, worth: Floats, room: int) -> Layer:
    least = max(np.partition(worth, -room)[-room], 0) if len(worth) > room else 0
    kept = worth > least
    if least > 0:  # among equals, those with the lowest ids stay
        kept[np.flatnonzero(worth == least)[: room - np.count_nonzero(kept)]] = True
    return layer if kept.all() else Layer(layer.ids[kept], layer.rows[kept])
