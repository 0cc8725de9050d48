"""An estimate with its lower and upper bounds."""

from typing import NamedTuple


class Interval(NamedTuple):
    estimate: float
    lower: float
    upper: float

    @classmethod
    def around(cls, norm: float, floor: float) -> "Interval":
        return cls(norm, max(norm - floor, 0), norm + floor)

    def root(self, p: float, unit: float = 1.0) -> "Interval":
        return Interval(*(unit * max(value, 0.0) ** (1 / p) for value in self))
