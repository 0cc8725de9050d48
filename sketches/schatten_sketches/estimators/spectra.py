"""Sets of candidate spectra. Every question is answered the same way: its value at the centre, its range over the set.

The norms all range over one set, so their ends obey the inequalities that norms obey.
"""

import numpy as np

from schatten_sketches.arrays import Floats
from schatten_sketches.estimators.interval import Interval
from schatten_sketches.questions import (
    Components,
    EffectiveRank,
    KyFan,
    Query,
    Question,
    Rank,
    SingularValues,
    StableRank,
)
from schatten_sketches.questions.spectrum import Spectrum


class Spectra:
    method: str
    centre: Spectrum

    def candidates(self, question: Question, confidence: float) -> list[Spectrum]:
        raise NotImplementedError

    def centre_for(self, question: Question) -> Spectrum:
        return self.centre

    def answer(self, query: Query) -> tuple[str, list[Interval]]:
        if isinstance(query.question, SingularValues):
            return self.method, self.singular_values(query.question, query.confidence)
        return self.method, [self.interval(query.question, query.confidence)]

    def interval(self, question: Question, confidence: float) -> Interval:
        spectra = [self.centre_for(question), *self.candidates(question, confidence)]
        values = [question.of(spectrum) if spectrum.top else 0.0 for spectrum in spectra]
        return self._widened(question, Interval(values[0], min(values), max(values)), spectra, confidence)

    def _widened(self, question: Question, interval: Interval, spectra: list[Spectrum], confidence: float) -> Interval:
        return interval

    def singular_values(self, question: SingularValues, confidence: float) -> list[Interval]:
        spectra = [self.centre_for(question), self.centre, *self.candidates(question, confidence)]
        values = np.array([spectrum.largest(question.k) for spectrum in spectra])
        top = self.interval(KyFan(1), confidence)
        lower, upper = values.min(axis=0), np.minimum(values.max(axis=0), top.upper)
        return [top, *map(Interval, values[0, 1:], lower[1:], upper[1:])]


def components_between(question: Components, interval: Interval, spectra: list[Spectrum]) -> Interval:
    """Bound the count for every spectrum that lies, value by value, between the least and the greatest of these.

    It is least where the first values are as large, and the others as small, as they can be.
    """
    count, top = int(max(spectrum.counts.sum() for spectrum in spectra)), max(spectrum.top for spectrum in spectra)
    if not top:
        return interval
    squares = np.array([np.square(spectrum.largest(count) / top) for spectrum in spectra])
    low, high = squares.min(axis=0), squares.max(axis=0)
    fewest, most = (1 + int(question.is_reached(head, tail).argmax()) for head, tail in ((high, low), (low, high)))
    return Interval(interval.estimate, fewest * bool(low[0]), most if low[0] else count)


class Exact(Spectra):
    """The matrix's own singular values. By Weyl's inequality, rounding moved each by at most `floor`."""

    method = "exact"

    def __init__(self, values: Floats, floor: float, exponent: float = 1.0, hidden: int = 1) -> None:
        """Set σ = values^exponent. `hidden` is the number of further values that may lie under the floor."""
        self.centre = Spectrum.of(values**exponent)
        moved = np.maximum(values - floor, 0), np.append(values + floor, np.full(hidden, floor))
        self._moved = [Spectrum.of(v**exponent) for v in moved] if floor else []

    def candidates(self, question: Question, confidence: float) -> list[Spectrum]:
        """Return the spectra moved by the floor. Values under it may add to a norm, but not to any kind of rank."""
        is_ratio = isinstance(question, StableRank | EffectiveRank | Components)
        return [] if isinstance(question, Rank) or (is_ratio and not self.centre.top) else self._moved


class Blurred(Exact):
    """Like `Exact`, but the floor is so high that values under it may be real data, and so may count in a rank."""

    method = "bounds"

    def candidates(self, question: Question, confidence: float) -> list[Spectrum]:
        return self._moved

    def _widened(self, question: Question, interval: Interval, spectra: list[Spectrum], confidence: float) -> Interval:
        return components_between(question, interval, spectra) if isinstance(question, Components) else interval
