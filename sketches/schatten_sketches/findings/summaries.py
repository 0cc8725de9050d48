"""Summaries of a stream's past at a few of its windows, from which judging can go on after a late change.

They are spaced by powers of two back from the newest. So a change d windows ago costs at most 3d windows.
"""

import io
import json
from bisect import bisect_left
from typing import Any, NamedTuple

import numpy as np
import xxhash

from schatten_sketches.arrays import Array
from schatten_sketches.findings import drift, drop, norm, reach, steady, volume
from schatten_sketches.findings.judge import VERSION, Past
from schatten_sketches.findings.past.breadth import Breadth
from schatten_sketches.findings.past.episodes import Episode
from schatten_sketches.findings.past.series import Series
from schatten_sketches.findings.past.table import Layer, Table
from schatten_sketches.settings import MatrixSettings

BEFORE_ALL = -(2**62)  # no window has so low a number


class Stamp(NamedTuple):
    """What a verdict or a summary was made from. Windows only gain updates, so an equal stamp means the same input."""

    rules: int
    """A digest of the detectors' version, and of the settings that bear on them."""
    updates: int
    """The count of updates in this window and all earlier ones."""


def rules_digest(settings: MatrixSettings, reference: object = None) -> int:
    """`reference` is any plain value that changes when the reference's rows do."""
    return xxhash.xxh3_64_intdigest(json.dumps([VERSION, settings.ignore, settings.least, reference]).encode())


class Summary(NamedTuple):
    number: int = BEFORE_ALL
    """The last window that it includes."""
    stamp: Stamp = Stamp(0, 0)
    past: Past = Past()
    ordinal: int = 0
    """The count of the windows that have gone into it."""


class Summaries(NamedTuple):
    """The first is the base, from which all the kept windows can be judged again. The others follow in order."""

    all: tuple[Summary, ...] = (Summary(),)

    @property
    def newest(self) -> Summary:
        return self.all[-1]

    def before(self, number: float) -> "Summaries":
        """Leave out those that include this window."""
        return Summaries(self.all[: max(bisect_left(self.all, number, key=lambda one: one.number), 1)])

    def with_base(self, base: Summary) -> "Summaries":
        return Summaries((base, *(one for one in self.all if one.number > base.number)))

    def with_newest(self, newest: Summary) -> "Summaries":
        base, *others = self.all
        spaced = (one for one in others if not one.ordinal % _power_within(newest.ordinal - one.ordinal))
        return Summaries((base, *spaced, newest))

    def to_bytes(self) -> bytes:
        """Encode the base, and the summary before the newest window, since that window is likely to change."""
        arrays: list[Array] = []
        tree = json.dumps([VERSION, _tree((self.all[0], *self.all[1:][-2:-1]), arrays)])
        np.savez(sink := io.BytesIO(), np.frombuffer(tree.encode(), np.uint8), *arrays)
        return sink.getvalue()

    @classmethod
    def from_bytes(cls, data: bytes) -> "Summaries":
        """Those of another version of the detectors are of no use, and give none."""
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            text, *arrays = (archive[f"arr_{place}"] for place in range(len(archive)))
        version, tree = json.loads(text.tobytes())
        return cls(_value(tree, arrays)) if version == VERSION else cls()


def _power_within(distance: int) -> int:
    return 1 << max(distance.bit_length() - 1, 0)


_DETECTORS: list[Any] = [drift, drop, norm, reach, steady, volume]
_NAMES: dict[type, str] = {one: one.__name__ for one in (Summary, Stamp, Past, Breadth, Episode, Series, Table, Layer)}
_NAMES |= {one: one.__name__ for one in (drift.Pool, drift.Habits)}
_NAMES |= {module.Past: module.__name__.rpartition(".")[2] for module in _DETECTORS}
_TYPES = {name: one for one, name in _NAMES.items()}


def _tree(value: Any, arrays: list[Array]) -> Any:
    """Return nested tuples as plain JSON, with their arrays set apart. A pickle would run what it was told to."""
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, tuple):
        items = [_tree(item, arrays) for item in value]
        return items if type(value) is tuple else {_NAMES[type(value)]: items}
    return value.item() if isinstance(value, np.generic) else value


def _value(tree: Any, arrays: list[Array]) -> Any:
    if isinstance(tree, dict):
        ((name, inner),) = tree.items()
        return arrays[inner] if name == "array" else _TYPES[name](*_value(inner, arrays))
    return tuple(_value(item, arrays) for item in tree) if isinstance(tree, list) else tree
