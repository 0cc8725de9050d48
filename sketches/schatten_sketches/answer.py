"""The results of queries: an estimate with its confidence interval, and a singular vector."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

EXACT_DIGITS = 12
WIDE = 1.5  # an answer with upper / lower above this is "wide", or unresolved, and gets a note

WeightedKeys = list[tuple[int | str | None, float]]


def _as_estimate(operation: Callable[[Any, Any], Any], reflected: bool = False) -> Callable[["Answer", Any], Any]:
    def method(self: "Answer", other: Any) -> Any:
        pair = self.estimate, other.estimate if isinstance(other, Answer) else other
        return operation(*pair[::-1]) if reflected else operation(*pair)

    return method


@dataclass(frozen=True, eq=False)
class Answer:
    """An estimate with its confidence interval.

    Over the choice of seed, the true value lies in [lower, upper] with probability at least `confidence`.
    In arithmetic, and in a comparison with a number, it acts as its estimate.
    Two answers are equal only if all their fields are.

    >>> print(Answer(103.4, 97.1, 109.0, 0.95, "spectrum"))
    103 (95% interval 97 to 109, spectrum)
    >>> round(Answer(103.4, 97.1, 109.0, 0.95, "spectrum") / 2) == 52
    True
    """

    estimate: float
    lower: float
    upper: float
    confidence: float
    method: str
    version: int = 0
    """The number of batches that the answer includes."""
    note: str | None = None
    """For a wide interval, advice on how to narrow it."""
    start: str | None = None
    end: str | None = None
    """For a query on a range of time, the start and end of the whole windows that it covers."""
    tolerance: float | None = None
    """For a rank, the threshold above which singular values were counted."""

    def __float__(self) -> float:
        return float(self.estimate)

    def __int__(self) -> int:
        return int(self.estimate)

    def __index__(self) -> int:
        """Return the estimate as an index, so that a whole number such as a rank can be used in a slice."""
        if self.estimate % 1:
            raise TypeError(f"{self.estimate} is not a whole number")
        return int(self.estimate)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        """Return the estimate as numpy's scalar, so that a list of answers becomes an array of floats."""
        import numpy as np

        return np.array(self.estimate, dtype or float)

    def __array_ufunc__(self, function: Any, method: str, *inputs: Any, **options: Any) -> Any:
        estimates = (one.estimate if isinstance(one, Answer) else one for one in inputs)
        return getattr(function, method)(*estimates, **options)

    def __round__(self, digits: int | None = None) -> float:
        return round(self.estimate, digits)

    def __abs__(self) -> float:
        return abs(self.estimate)

    def __neg__(self) -> float:
        return -self.estimate

    def __eq__(self, other: object) -> bool:
        return vars(self) == vars(other) if isinstance(other, Answer) else self.estimate == other

    def __hash__(self) -> int:
        return hash(self.estimate)

    def __ne__(self, other: object) -> bool:
        return vars(self) != vars(other) if isinstance(other, Answer) else self.estimate != other

    __lt__, __le__, __gt__, __ge__ = map(_as_estimate, (operator.lt, operator.le, operator.gt, operator.ge))
    __add__, __radd__ = _as_estimate(operator.add), _as_estimate(operator.add, reflected=True)
    __sub__, __rsub__ = _as_estimate(operator.sub), _as_estimate(operator.sub, reflected=True)
    __mul__, __rmul__ = _as_estimate(operator.mul), _as_estimate(operator.mul, reflected=True)
    __truediv__, __rtruediv__ = _as_estimate(operator.truediv), _as_estimate(operator.truediv, reflected=True)
    __floordiv__, __rfloordiv__ = _as_estimate(operator.floordiv), _as_estimate(operator.floordiv, reflected=True)
    __mod__, __rmod__ = _as_estimate(operator.mod), _as_estimate(operator.mod, reflected=True)
    __pow__, __rpow__ = _as_estimate(operator.pow), _as_estimate(operator.pow, reflected=True)

    def __format__(self, spec: str) -> str:
        return format(self.estimate, spec) if spec else str(self)

    def to_dict(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def __str__(self) -> str:
        estimate, lower, upper = rounded(self)
        if self.method == "exact" and lower == upper:
            return f"{estimate} (exact)"
        level = f"{100 * self.confidence:.6g}% interval"
        if self.note:
            return f"{lower} to {upper} ({level}, {self.method}; estimate {estimate})"
        return f"{estimate} ({level} {lower} to {upper}, {self.method})"

    def _repr_html_(self) -> str:
        lead, rest = str(self).split(" (", 1)
        note = f"<br><small>{escape(self.note)}</small>" if self.note else ""
        return f"<b>{lead}</b> ({escape(rest)}{note}"


@dataclass(frozen=True)
class SingularVector:
    """The rows and columns behind one singular value."""

    value: Answer
    rows: WeightedKeys
    cols: WeightedKeys
    """Keys, each with its entry in the unit vector, the heaviest first. None stands for a name that is not known."""
    note: str | None = None
    """Why keys or their names are missing, if they are."""
    weight_error: float = 0.0
    """How far a weight may be off, with about 95% confidence. It is 0 for a matrix that is held exactly."""

    @property
    def row_share(self) -> float:
        """Return the share of the vector's squared length that the listed rows account for."""
        return min(math.fsum(weight**2 for _, weight in self.rows), 1.0)

    @property
    def col_share(self) -> float:
        return min(math.fsum(weight**2 for _, weight in self.cols), 1.0)

    def to_dict(self) -> dict[str, Any]:
        rows, cols = key_dicts(self.rows), key_dicts(self.cols)
        found = {"rows": rows, "cols": cols, "row_share": self.row_share, "col_share": self.col_share}
        found |= {"weight_error": self.weight_error} if self.weight_error else {}
        return {"value": self.value.to_dict()} | found | ({"note": self.note} if self.note else {})


def key_dicts(keys: WeightedKeys) -> list[dict[str, Any]]:
    return [{"key": key, "weight": weight} for key, weight in keys]


def rounded(answer: Answer) -> tuple[str, str, str]:
    """Format the estimate and its bounds with only the digits that the interval supports. The bounds round outward."""
    estimate, lower, upper = answer.estimate, answer.lower, answer.upper
    if upper - lower <= 1e-9 * abs(upper) or upper < 1e-300:
        digits = EXACT_DIGITS if lower == upper else 9
        return (f"{estimate:.{digits}g}",) * 3

    def text(value: float, rounding: Any) -> str:
        if value == 0:
            return "0"
        magnitude = math.floor(math.log10(abs(value)))
        last = min(math.floor(math.log10((upper - lower) / 4)), magnitude - 1)
        value = rounding(round(value / 10.0**last, 6)) * 10.0**last
        if -5 < magnitude < 9:
            return f"{value:.{0 if lower % 1 == upper % 1 == estimate % 1 == 0 else max(-last, 0)}f}"
        return f"{value:.{magnitude - last}e}"

    return text(estimate, round), text(lower, math.floor), text(upper, math.ceil)


def count_resolved(values: Sequence[Answer]) -> int:
    """Return how many of some singular values come before the first whose interval is wide."""
    return next((j for j, value in enumerate(values) if value.note), len(values))
