"""Runs of items: the values of JSON, or of a list in memory."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from schatten_readers.decode.times import ABSENT
from schatten_readers.options import Options
from schatten_readers.records import Place
from schatten_readers.text.numerals import unquoted

DEFAULTS = {"delta": 1, "time": ABSENT}
"""For an item that leaves these out, unless it is a log's or the caller has named them."""


class Unusual(Exception):
    """The fast path cannot read some items for certain."""


class Values(ABC):
    """A run of items."""

    is_json = True
    is_whole = False
    """There are no other runs."""

    @property
    def is_fast(self) -> bool:
        """Say whether `typed` is worth trying."""
        return False

    @abstractmethod
    def first(self, count: int) -> list[Any]:
        """Return some of the first items that can be parsed."""

    @abstractmethod
    def plain(self, options: Options) -> tuple[Sequence[Any], Place]:
        """Return the items as Python's values. Text that cannot be parsed is a bad line."""

    def typed(self, kind: Any) -> tuple[Any, Place]:
        """Return the items as an Arrow array of this type, or raise `Unusual`."""
        raise Unusual

    def parts(self) -> "list[Values]":
        """Return smaller runs, in most of which the fast path may work; or none, if this one is small."""
        return []

    def for_sample(self, values: list[Any]) -> list[Any]:
        """Return the values in Python's own types. In JSON, a number may stand in quotes."""
        if self.is_json:
            return list(map(unquoted, values))
        return [value.tolist() if isinstance(value, np.generic | np.ndarray) else value for value in values]


@dataclass
class InMemory(Values):
    items: Sequence[Any]
    place: Place
    is_json: bool = False
    is_whole: bool = False

    def first(self, count: int) -> list[Any]:
        return list(self.items[:count])

    def plain(self, options: Options) -> tuple[Sequence[Any], Place]:
        return self.items, self.place
