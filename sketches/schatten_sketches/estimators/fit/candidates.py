"""The sets of spectra that a hashed sketch leaves possible."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from schatten_sketches.arrays import Floats
from schatten_sketches.estimators.fit.agreeing import Fit
from schatten_sketches.estimators.fit.centre import Centre
from schatten_sketches.estimators.fit.occupancy import Count
from schatten_sketches.estimators.fit.smooth import matched
from schatten_sketches.estimators.interval import Interval
from schatten_sketches.estimators.quantiles import deviations
from schatten_sketches.estimators.spectra import Spectra
from schatten_sketches.questions import (
    Components,
    EffectiveRank,
    Entropy,
    KyFan,
    Question,
    Rank,
    Schatten,
    SingularValues,
    StableRank,
)
from schatten_sketches.questions.spectrum import Spectrum

POWERS = (0.1, 0.5, 1, 1.5, 2, 3, 4, 6, 10, 20)  # probes σ^p
BULK_POWERS = (1, 4)  # the same under the spikes, which would otherwise drown them
HINGE_SPACING = 0.035  # probes (σ − θ)₊, whose extremes are those of the Ky Fan norms
STEP_SPACING = 0.015  # probes [σ > θ], whose extremes are those of single values
SHARE_SPACING = 0.07  # probes (σ² − θ²)₊ − share · σ², whose extremes are those of a count of components
SHARE_MARGIN = 1  # times the next margin, on the logarithm of the share's odds
RATIO_MARGIN = 4  # times the fit's margin on the scale


class Fitted(Spectra):
    method = "spectrum"

    def __init__(self, fit: Fit, centre: Centre, unit: float, exponent: float) -> None:
        """Wrap a fit of the values d, where σ = unit · d^exponent."""
        self._fit, self._centres, self._unit, self._exponent = fit, centre, unit, exponent
        self.centre, self._sigma = self._scaled(centre.for_sums), fit.grid**exponent
        self._ensembles: dict[tuple[float, bool], list[Spectrum]] = {}

    def centre_for(self, question: Question) -> Spectrum:
        is_counted = isinstance(question, Rank | Components | SingularValues | KyFan) and question != KyFan(1)
        return self._smooth if is_counted else self.centre

    @cached_property
    def _smooth(self) -> Spectrum:
        return matched(self._scaled(self._centres.for_counts), self.centre)

    def candidates(self, question: Question, confidence: float) -> list[Spectrum]:
        shared = self._ensemble(confidence, steps=False)
        if isinstance(question, Schatten | KyFan):
            return shared
        if isinstance(question, SingularValues):
            return shared + self._ensemble(confidence, steps=True)
        if isinstance(question, Components):
            squares, thresholds = self._sigma**2, self._ladder(SHARE_SPACING)
            probes = [np.maximum(squares - theta**2, 0) - question.share * squares for theta in thresholds]
            return shared + self._extremes(probes, confidence)
        return shared + self._extremes([self._influence(question)], confidence)

    def _widened(self, question: Question, interval: Interval, spectra: list[Spectrum], confidence: float) -> Interval:
        """Widen the answers that do not depend on the scale, and so gain nothing from the fit's margin on it.

        A count of components is taken at a lower and a higher share. The upper bound of an entropy, or of a stable or
        effective rank, is raised as far as the rank allows.
        """
        margin, most = RATIO_MARGIN * self._fit.margin(confidence), max(s.counts.sum() for s in spectra)
        if isinstance(question, Components):
            odds = question.share / (1 - question.share) * np.exp(SHARE_MARGIN * margin * np.array([-1, 1]))
            fewer, more = map(Components, (odds / (1 + odds)).tolist())
            spectra = [spectrum for spectrum in spectra if spectrum.top]
            return Interval(interval.estimate, min(map(fewer.of, spectra)), max(map(more.of, spectra)))
        if isinstance(question, Entropy):
            return interval._replace(upper=min(interval.upper + margin, math.log(most)))
        if isinstance(question, StableRank | EffectiveRank):
            return interval._replace(upper=min(interval.upper * math.exp(margin), most))
        return interval

    def _ensemble(self, confidence: float, steps: bool) -> list[Spectrum]:
        known = self._ensembles.get((confidence, steps))
        if known is None:
            sigma = self._sigma
            if steps:
                probes = [1.0 * (sigma > theta) for theta in self._ladder(STEP_SPACING)]
            else:
                probes = [np.maximum(sigma - theta, 0) for theta in self._ladder(HINGE_SPACING)]
                probes += [sigma**p for p in POWERS]
                probes += [sigma**p * self._fit.bulk for p in BULK_POWERS]
            flat = [] if steps else self._fit.flat(confidence)
            known = [*self._extremes(probes, confidence), *map(self._scaled, flat)]
            self._ensembles = dict([*self._ensembles.items()][-7:]) | {(confidence, steps): known}
        return known

    def _ladder(self, spacing: float) -> Floats:
        """Return thresholds down the grid: `spacing` apart in log σ at first, then ever wider."""
        sigma = self._sigma[:-1]
        depth = np.cumsum(np.minimum(-np.diff(np.log(sigma), prepend=np.log(sigma[0])), 0.15))  # a gap counts little
        rungs = np.floor(np.log1p(depth) / spacing)
        return sigma[np.flatnonzero(np.diff(rungs)) + 1]

    def _influence(self, question: Question) -> Floats:
        """Return how the answer moves when one more singular value is put at each point of the grid."""
        base = question.of(self.centre)
        return np.array([question.of(self.centre.plus(self._unit * sigma)) - base for sigma in self._sigma])

    def _extremes(self, probes: list[Floats], confidence: float) -> list[Spectrum]:
        return [self._scaled(spectrum) for spectrum in self._fit.extremes(probes, confidence)]

    def _scaled(self, d: Spectrum) -> Spectrum:
        return Spectrum(self._unit * d.values**self._exponent, d.counts)


class Anchored(Spectra):
    """Other spectra, each scaled as little as will make their Frobenius norms span a given interval exactly.

    The Frobenius norm can then be answered without them, and still agree with every other norm.
    """

    def __init__(self, spectra: Spectra, frobenius: Callable[[float], Interval]) -> None:
        self.method, self._spectra, self._frobenius = spectra.method, spectra, frobenius
        self._scale = frobenius(0.5).estimate / Schatten(2).of(spectra.centre)
        self.centre = spectra.centre.times(self._scale)

    def centre_for(self, question: Question) -> Spectrum:
        return self._spectra.centre_for(question).times(self._scale)

    def candidates(self, question: Question, confidence: float) -> list[Spectrum]:
        _, lower, upper = self._frobenius(confidence)
        others = [self._within(s, lower, upper) for s in self._spectra.candidates(question, confidence) if s.top]
        return [*others, self._within(self.centre, lower, lower), self._within(self.centre, upper, upper)]

    def _widened(self, question: Question, interval: Interval, spectra: list[Spectrum], confidence: float) -> Interval:
        return self._spectra._widened(question, interval, spectra, confidence)

    @staticmethod
    def _within(spectrum: Spectrum, lower: float, upper: float) -> Spectrum:
        norm = Schatten(2).of(spectrum)
        return spectrum.times(min(max(norm, lower), upper) / norm)


class Envelope(Spectra):
    """The spectra where no fit is possible: all that follows from Σ d and a bound on the rank.

    With Σ d fixed, the norms and entropies are extreme at flat spectra, so those of every rank are the candidates.
    """

    method = "bounds"
    RATIO = 1.1  # between the ranks tried; the totals are widened by as much

    def __init__(self, total: Count, live: Count, rank: int, unit: float, exponent: float) -> None:
        self._total, self._live, self._unit, self._exponent = total, live, unit, exponent
        self.centre = self._flat(total.value, round(math.sqrt(max(rank, 1) * max(live.value, 1))))

    def candidates(self, question: Question, confidence: float) -> list[Spectrum]:
        z = deviations(confidence)
        most = max(self._live.upper(z), 1)
        ranks = np.unique(np.round(np.geomspace(1, most, 2 + int(math.log(most, self.RATIO)))))
        margin = math.exp(min(z * self._total.spread, 50)) * self.RATIO
        return [self._flat(self._total.value * scale, rank) for scale in (1 / margin, margin) for rank in ranks]

    def _flat(self, total: float, rank: float) -> Spectrum:
        return Spectrum.of(np.array([self._unit * (total / rank) ** self._exponent]), np.array([float(rank)]))
