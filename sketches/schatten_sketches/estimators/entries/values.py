"""Singular values, each with a lower and an upper bound."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from schatten_sketches.arrays import Floats
from schatten_sketches.estimators.interval import Interval
from schatten_sketches.estimators.spectra import Exact, Spectra, components_between
from schatten_sketches.questions import Components, Question
from schatten_sketches.questions.spectrum import Spectrum


class Values(NamedTuple):
    """The i-th largest of `lower` and of `upper` bound the i-th largest singular value."""

    estimate: Floats
    lower: Floats
    upper: Floats

    @classmethod
    def exactly(cls, values: Floats) -> "Values":
        return cls(values, values, values)

    @classmethod
    def join(cls, parts: Iterable["Values"]) -> "Values":
        """Return the values of a block-diagonal matrix, largest first, from those of its blocks."""
        ends = zip(cls.exactly(np.empty(0)), *parts, strict=True)
        return cls(*(np.sort(np.concatenate(end))[::-1] for end in ends))

    def first(self, count: int) -> "Values":
        return Values(*(end[:count] for end in self))

    def times(self, factor: float) -> "Values":
        return Values(*(factor * end for end in self))

    def above(self, tolerance: float) -> "Values":
        """Return the values, with those up to the tolerance set to zero."""
        return Values(*(np.where(end > tolerance, end, 0.0) for end in self))


class Between(Spectra):
    """The spectra at the lower and upper bounds of some values, which rounding has also moved by at most `floor`."""

    def __init__(self, method: str, values: Values, floor: float) -> None:
        self.method, self.centre = method, Spectrum.of(values.estimate)
        ends = [values.lower] if np.array_equal(values.lower, values.upper) else [values.lower, values.upper]
        self._ends = [Exact(end[end > 0], floor) for end in ends]

    def candidates(self, question: Question, confidence: float) -> list[Spectrum]:
        return [spectrum for end in self._ends for spectrum in (end.centre, *end.candidates(question, confidence))]

    def _widened(self, question: Question, interval: Interval, spectra: list[Spectrum], confidence: float) -> Interval:
        if isinstance(question, Components) and len(self._ends) > 1:
            return components_between(question, interval, spectra)
        return interval
