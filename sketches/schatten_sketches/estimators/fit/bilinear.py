"""The estimator of the bilinear sketches: it chooses among the exact spectrum, the fit, cycles and the embedding."""

import logging
import math
from functools import cached_property

import numpy as np

from schatten_sketches.arrays import Array, Floats
from schatten_sketches.errors import Unanswerable
from schatten_sketches.estimators.estimator import ALL_ROUNDING, Estimator
from schatten_sketches.estimators.fit import advice, rank
from schatten_sketches.estimators.fit.agreeing import Evidence, Fit, Moment
from schatten_sketches.estimators.fit.candidates import Envelope, Fitted
from schatten_sketches.estimators.fit.centre import Centre
from schatten_sketches.estimators.fit.cycles import Ring
from schatten_sketches.estimators.fit.embedding import embedding_interval
from schatten_sketches.estimators.fit.occupancy import Count
from schatten_sketches.estimators.interval import Interval
from schatten_sketches.estimators.quantiles import deviations
from schatten_sketches.estimators.spectra import Exact, Spectra
from schatten_sketches.questions import KyFan, Query, Question, Rank, Schatten
from schatten_sketches.questions.spectrum import Spectrum
from schatten_sketches.spec import Side
from schatten_sketches.state import State

logger = logging.getLogger(__name__)

SMALLEST_FIT = 16  # below this size the large-k model means nothing
MAX_MISFIT = 1000.0  # a fit that is this bad is discarded
NO_LOSS = 0.05  # the rank that collisions may be expected to cost, for it to count as known
NEARLY_FULL = 0.9  # of the size


class Bilinear(Estimator):
    """A subclass supplies the sketch's values y, its blocks and its companions.

    The sketch stands for a matrix M, with M = A or M = AᵀA. The fit's d is a power of M's singular values.
    """

    sides: tuple[Side, ...]
    """Both sides, or the one that rows and columns share."""
    gram: int = 1
    """M's singular values are σ^gram."""

    def __init__(self, state: State, version: int) -> None:
        super().__init__(version)
        self.state = state

    @cached_property
    def values(self) -> Floats:
        """Return the singular values of the sketch that are not rounding, largest first."""
        raise NotImplementedError

    @cached_property
    def tolerance(self) -> float:
        """Return the threshold up to which singular values are left out of `values`."""
        raise NotImplementedError

    @property
    def zero_below(self) -> float:
        return self.tolerance ** (1 / self.gram)

    @property
    def has_zeros(self) -> bool:
        """Return whether the tolerance may have cut off any of the matrix's values.

        A sketch of nearly full rank has lost only the lower edge of its noise, which the fit allows for.
        """
        side = min(self.sides, key=lambda side: side.size)
        return len(self.values) < side.size * (1 if side.whole else NEARLY_FULL)

    @cached_property
    def live(self) -> Count:
        raise NotImplementedError

    def blocks(self) -> Array:
        raise NotImplementedError

    def companions(self) -> list[Moment]:
        """Return the moments that the sketch's auxiliary counters give, with Σ d first."""
        raise NotImplementedError

    def row_lengths(self, cap: float) -> float | None:
        """Return Σ min(length, cap) over the rows or the columns, or None if it is not known.

        The unit is the sketch's largest singular value.
        """
        return None

    @property
    def hashed(self) -> list[Side]:
        return [side for side in self.sides if not side.whole]

    @property
    def sizes(self) -> list[int]:
        return [side.size for side in self.hashed]

    @property
    def low_rank(self) -> bool:
        """Return whether hashing has kept the rank, chance collisions aside."""
        return rank.is_low(len(self.values), self.hashed)

    @property
    def exponent(self) -> float:
        """σ = unit · d^exponent."""
        return 1 / (len(self.sides) * self.gram)

    @property
    def unit(self) -> float:
        return float(self.values[0]) ** (1 / self.gram)

    @cached_property
    def eigenvalues(self) -> Floats:
        return (self.values / self.values[0]) ** len(self.sides)

    @cached_property
    def spectra(self) -> Spectra:
        return self._candidates()

    def _candidates(self) -> Spectra:
        if not self.hashed or not len(self.values):
            spectra = Exact(self.values, self.state.floor, 1 / self.gram)
            spectra.method = "spectrum" if self.hashed else "exact"
            return spectra
        moments = self.companions()
        if min(self.sizes) >= SMALLEST_FIT:
            fitted = self._fitted(self._evidence(moments))
            if fitted:
                return fitted
        total = Count(moments[0].value, moments[0].deviation / moments[0].value)
        return Envelope(total, self.live, len(self.values), self.unit, self.exponent)

    def _evidence(self, moments: list[Moment]) -> Evidence:
        found, live = len(self.values), self.live
        lost = rank.expected_loss(found, self.hashed)
        whole = self.low_rank and lost < NO_LOSS
        if self.low_rank and not whole and found + lost < live.value:
            live = Count(found + lost, math.sqrt(lost) / found)
        return Evidence(self.eigenvalues, self.sizes, self.hashed[0].blocks, live, whole, moments)

    def _fitted(self, evidence: Evidence) -> Fitted | None:
        try:
            with np.errstate(all="raise", under="ignore"):
                fit = Fit(evidence)
                if fit.misfit < MAX_MISFIT:
                    centre = Centre(fit, self.row_lengths)
                    if centre.for_sums.top > 0:
                        return Fitted(fit, centre, self.unit, self.exponent)
        except (ArithmeticError, ValueError, np.linalg.LinAlgError) as error:
            logger.warning("the spectrum fit failed (%s); answering from norm inequalities", error)
        return None

    def _intervals(self, query: Query) -> tuple[str, list[Interval]]:
        question, confidence = query.question, query.confidence
        if query.method == "cycles":
            return self._by_cycles(question, confidence)
        if query.method == "embedding":
            return self._by_embedding(question, confidence)
        if isinstance(question, Rank) and self.hashed and len(self.values):
            method, interval = self._rank(question, confidence)
            return query.method or method, [interval]
        return self.spectra.answer(query)

    def _rank(self, question: Rank, confidence: float) -> tuple[str, Interval]:
        """Return the method and interval for a rank: the direct bounds, narrowed by the fit unless they are equal."""
        top = self.spectra.interval(KyFan(1), confidence) if question.rtol else Interval(0, 0, 0)
        rounding, found = self.zero_below, len(self.values)
        tolerances = Interval(*(max(question.threshold(value), rounding) for value in top))
        lower, upper = (
            self._rank_bounds(tolerances.upper, confidence)[0],
            self._rank_bounds(tolerances.lower, confidence)[1],
        )
        if lower == upper:
            return "rank", Interval(lower, lower, lower)
        if tolerances.estimate == rounding and self.low_rank:
            # Values just under the tolerance were cut: allow for as many as lie just over it.
            return "rank", Interval(found, lower, upper + found - lower)
        fitted = [self.spectra.interval(Rank(tol=tolerance), confidence) for tolerance in dict.fromkeys(tolerances)]
        narrowed = min(max(lower, round(min(one.lower for one in fitted))), upper)
        if question != Rank():  # the fit's grid ends above the smallest values that may count
            upper = max(min(upper, round(max(one.upper for one in fitted))), narrowed)
        return self.spectra.method, Interval(min(max(round(fitted[0].estimate), narrowed), upper), narrowed, upper)

    def _rank_bounds(self, tolerance: float, confidence: float) -> tuple[int, float]:
        threshold = min(tolerance / self.unit, 1e50) ** (1 / self.exponent)  # squared, more would overflow
        return rank.rank_bounds(self.eigenvalues, threshold, self.hashed, self.live, confidence)

    def _cycles(self, p: int, z: float) -> tuple[float, float]:
        """Return the mean over cycles for M, in units of the sketch's largest value, and its deviation.

        The variance needs moments up to 2p. The sketch's own exceed them on average, by Jensen's inequality; so do
        those that Hölder's inequality gives from the top of this estimate's interval, z deviations up.
        """
        ring = Ring(self.sides)
        value, sampling = ring.moment(self.blocks() / self.values[0], p)
        scaled = self.values / self.values[0]
        inflation = math.exp(min(z * math.sqrt(sum(0.5 / k for k in self.sizes)) / 2, 1.0))
        own = [float(np.sum((inflation * scaled) ** g)) for g in range(2 * p + 1)]
        top = own[p]

        def moment(g: int) -> float:
            if g >= p:
                return min(own[g], top ** (g / p))
            return min(own[g], own[2] ** ((p - g) / (p - 2)) * top ** ((g - 2) / (p - 2)))

        deviation = 0.0
        for _ in range(3):
            deviation = math.sqrt(ring.variance(p, moment) + sampling)
            top = min(top, max(value, 0) + max(z, 2) * deviation)
        return value, deviation

    def _by_cycles(self, question: Question, confidence: float) -> tuple[str, list[Interval]]:
        ring, step = Ring(self.sides), len(self.sides) * self.gram
        if not isinstance(question, Schatten) or question.p % step != 0:
            wanted = "even" if step == 2 else "whole"
            raise Unanswerable(f"cycles estimate only Schatten norms with {wanted} p: use method=spectrum")
        p = int(question.p) // self.gram
        if not ring.reaches(p):
            needed = int(question.p) // step
            raise Unanswerable(
                f"a cycle for p = {question.p:g} needs {needed} blocks: use method=spectrum, or more blocks"
            )
        if not self.hashed or not len(self.values) or p == 1:
            return self._intervals(Query(question, confidence))
        z = deviations(confidence)
        value, deviation = self._cycles(p, z)
        return "cycles", [
            Interval(value, value - z * deviation, max(value, 0) + z * deviation).root(question.p, self.unit)
        ]

    def _by_embedding(self, question: Question, confidence: float) -> tuple[str, list[Interval]]:
        if not isinstance(question, Schatten) or question.p < 1:
            raise Unanswerable("the embedding bounds only Schatten norms with p ≥ 1: use method=spectrum")
        if not self.hashed or not len(self.values):
            return self._intervals(Query(question, confidence))
        p = 2 * self.exponent * question.p  # the same norm, of the matrix whose squared singular values are d
        low = self.low_rank and self.hashed[0].blocks > 2
        norm = Schatten(p).of(Spectrum.of(np.sqrt(self.eigenvalues)))
        interval = embedding_interval(norm, p, self.sizes, Count(len(self.values)) if low else self.live, confidence)
        return "embedding", [interval.root(1 / (2 * self.exponent), self.unit)]

    def _advice(self, query: Query, method: str) -> str:
        if method in ("cycles", "embedding"):
            return "The default method is usually sharper."
        if not len(self.values):
            return ALL_ROUNDING
        k, question = min(self.sizes), query.question
        if question == Rank() and method != "rank":
            return f"The rank is past what size {k} can count. {advice.for_the_rank(self.state, self.live)}"
        if method == "bounds" or self.low_rank:
            cause = f"Size {k} blurs the values that this depends on."
        else:
            cause = (
                f"About {self.live.value:,.0f} non-zero rows or columns share size {k}, which hides what this needs."
            )
        return f"{cause} {advice.for_a_sum(self.state, question, self.spectra, self.exponent, k)}"
