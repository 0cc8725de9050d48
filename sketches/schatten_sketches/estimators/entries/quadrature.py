"""The whole spectrum of a large, tall, sparse matrix, by stochastic Lanczos quadrature.

A random vector of signs puts on each eigenvalue of AᵀA a weight whose mean is 1. Lanczos from that *probe* gives a rule
of nodes and weights that stands for those. The spread between probes measures the noise, and two rules bracket the
bias. For a power or an entropy these are Gauss's rule and Radau's with a node at 0, whose errors have opposite signs.
For any other question, which can only rise with the singular values, they are Gauss's weights moved one node down
and one node up (the Chebyshev–Markov–Stieltjes inequalities).
"""

import math
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import structural_rank

from schatten_sketches.arrays import Array, Floats
from schatten_sketches.estimators.entries import leading
from schatten_sketches.estimators.entries.blocks import Sparse
from schatten_sketches.estimators.entries.lanczos import Gram, ceiling, recurrence
from schatten_sketches.estimators.entries.values import Values
from schatten_sketches.estimators.interval import Interval
from schatten_sketches.estimators.quantiles import deviations
from schatten_sketches.questions import EffectiveRank, Entropy, Question, Schatten
from schatten_sketches.questions.spectrum import Spectrum

PROBES = 16
DEFLATED = 20  # top values that are found and taken out, since they would make most of the noise
SECONDS, FEWEST_STEPS, MAX_STEPS = 1.8, 32, 400
RESOLUTION = 1e-13  # of the largest eigenvalue that is left: rounding may move a node this far
SKEW_MARGIN = 1.25  # where a few values dominate, the probes' sums are skewed, and their spread is too often small
LEAKAGE = 1e-8  # the share of an answer that the deflated vectors' residuals may move


class Rule(NamedTuple):
    """A quadrature rule, with one row for each probe."""

    squares: Floats
    weights: Floats


class Probes:
    """The tridiagonal matrices of all the probes. They answer for the matrix less its deflated values."""

    def __init__(self, a: Sparse, unit: float, rng: np.random.Generator) -> None:
        """Run Lanczos from random probes on the matrix `unit` times `a`."""
        top = leading.by_lanczos(a, max(min(DEFLATED, leading.reach(a)), 1), rng).converged()
        gram = Gram(a, top.vectors)
        self.unit, self.deflated, self.count = unit, unit * np.sqrt(top.squares), gram.size - len(top.squares)
        self.ceiling = ceiling(gram, rng, 0.0, leading.CEILING_SECONDS / 2)
        self.resolution = RESOLUTION * self.ceiling + RESOLUTION**2 * top.squares.max(initial=0)
        self.steps = int(np.clip(SECONDS / (PROBES * gram.cost), FEWEST_STEPS, MAX_STEPS))
        start = gram.project(rng.choice([-1.0, 1.0], (gram.size, PROBES)))
        self._diagonals, self._besides = np.array(list(islice(recurrence(gram, start), self.steps))).transpose(1, 2, 0)

    @cached_property
    def gauss(self) -> Rule:
        return self._rule(self._diagonals, self._besides[:, :-1])

    @cached_property
    def radau(self) -> Rule:
        return self.through(-self.resolution)

    @property
    def lowered(self) -> Rule:
        return self.gauss._replace(squares=np.c_[np.zeros(PROBES), self.gauss.squares[:, :-1]])

    @property
    def raised(self) -> Rule:
        return self.gauss._replace(squares=np.c_[self.gauss.squares[:, 1:], np.full(PROBES, self.ceiling)])

    def through(self, node: float) -> Rule:
        """Return the rule with one more node, at a given place."""
        pivots, before, least = np.ones(PROBES), np.zeros(PROBES), 1e-16 * self.ceiling + 1e-300
        for diagonal, beside in zip(self._diagonals.T, self._besides.T, strict=True):
            pivots, before = diagonal - node - before**2 / pivots, beside
            pivots[np.abs(pivots) < least] = least
        return self._rule(np.c_[self._diagonals, node + before**2 / pivots], self._besides)

    def _rule(self, diagonals: Floats, besides: Floats) -> Rule:
        solved = [scipy.linalg.eigh_tridiagonal(*matrix) for matrix in zip(diagonals, besides, strict=True)]
        return Rule(np.array([nodes for nodes, _ in solved]), self.count * np.array([v[0] ** 2 for _, v in solved]))

    def values(self, rule: Rule, side: int) -> Floats:
        """Return the nodes as singular values, moved down (−1) or up (1) as far as rounding may have moved them."""
        return self.unit * np.sqrt(np.clip(rule.squares + side * self.resolution, 0, self.ceiling))


class Quadrature:
    """Answers for a matrix of which some blocks have been solved, and the rest is probed."""

    def __init__(self, solved: Values, rest: Sparse, unit: float, floor: float, rng: np.random.Generator) -> None:
        self._rest, self._floor, self._probes = rest, floor, Probes(rest, unit, rng)
        deflated = self._probes.deflated
        self._known = Values.join([solved, Values(deflated, deflated * (1 - LEAKAGE), deflated * (1 + LEAKAGE))])

    @cached_property
    def _most_rank(self) -> int:
        """Bound the rank of what is probed: no more values can be non-zero than entries fit on a diagonal."""
        return int(structural_rank(self._rest)) - len(self._probes.deflated)

    @property
    def most_rank(self) -> int:
        return self._most_rank + int(np.count_nonzero(self._known.upper))

    def interval(self, question: Question, confidence: float) -> Interval:
        probes = self._probes
        power = isinstance(question, Schatten) and question.p <= probes.steps
        smooth = power or isinstance(question, Entropy | EffectiveRank)
        if smooth:
            ends = [(rule, side) for rule in (probes.gauss, probes.radau) for side in (-1, 1)]
        else:
            ends = [(probes.lowered, -1), (probes.raised, 1)]
        found = [self._ask(question, rule, side) for rule, side in ends]
        singly = [self._ask(question, probes.gauss, 0, slice(probe, probe + 1)) for probe in range(PROBES)]
        if not np.isfinite(found + singly).all():
            return Interval(math.inf, math.inf, math.inf)
        noise = _noise(np.array(singly), confidence) + LEAKAGE * max(found)
        estimate = (found[0] + found[2]) / 2 if smooth else self._ask(question, probes.gauss, 0)
        return Interval(estimate, max(min(found) - noise, 0), max(found) + noise)

    def count_above(self, threshold: float, confidence: float) -> Interval:
        """Count the singular values above a threshold.

        With a rule that has a node at the threshold, only that node's own weight is uncertain.
        """
        probes = self._probes
        known = Interval(*(float(np.count_nonzero(end > threshold)) for end in self._known))
        square = min(threshold / probes.unit, 1e100) ** 2
        if square >= probes.ceiling:
            return known

        def sides(node: float) -> tuple[Floats, Floats]:
            """Return for each probe the weight above the node, and that with the node's own."""
            rule = probes.through(node)
            own = np.abs(rule.squares - node) <= np.abs(rule.squares - node).min(axis=1, keepdims=True)
            above = (rule.weights * ((rule.squares > node) & ~own)).sum(axis=1)
            return above, above + (rule.weights * own).sum(axis=1)

        fewest, likeliest = sides(square + probes.resolution)
        upper = self._most_rank
        if square > probes.resolution:
            most = sides(square - probes.resolution)[1]
            upper = min(upper, math.ceil(most.mean() + _noise(most, confidence) - 1e-6))
            likeliest = (fewest + most) / 2
        lower = min(max(math.floor(fewest.mean() - _noise(fewest, confidence) + 1e-6), 0), upper)
        estimate = min(max(round(likeliest.mean()), lower), upper)
        return Interval(known.estimate + estimate, known.lower + lower, known.upper + upper)

    def largest(self, k: int, confidence: float) -> Values:
        """Return the k largest singular values, with bounds.

        The weight that the probes put on the top j values has a variance of at most 2j / PROBES.
        """
        probes, places = self._probes, np.arange(1, min(k, self._most_rank) + 1)
        z = deviations(confidence) * math.sqrt(2 / PROBES)
        noise = z * np.sqrt(places) + z * z

        def at(rule: Rule, side: int, places: Array) -> Floats:
            spectrum = Spectrum.of(probes.values(rule, side).ravel(), rule.weights.ravel() / PROBES)
            return np.append(spectrum.values, 0.0)[np.searchsorted(np.cumsum(spectrum.counts), places)]

        lower, upper = at(probes.lowered, -1, places + noise), at(probes.raised, 1, places - noise)
        estimate = np.clip(at(probes.gauss, -1, places - 0.5), lower, upper)
        return Values.join([self._known.first(k), Values(estimate, lower, upper)]).first(k)

    def _ask(self, question: Question, rule: Rule, side: int, chosen: slice = slice(None)) -> float:
        nodes, weights = self._probes.values(rule, side)[chosen], rule.weights[chosen]
        known = {-1: self._known.lower, 0: self._known.estimate, 1: self._known.upper}[side]
        values = np.r_[known[known > 0], nodes.ravel()] + side * self._floor
        spectrum = Spectrum.of(values, np.r_[np.ones(len(values) - nodes.size), weights.ravel() / len(weights)])
        return question.of(spectrum) if spectrum.top else 0.0


def _noise(samples: Floats, confidence: float) -> float:
    """Return how far the samples' mean may lie from its expectation."""
    deviation = float(scipy.linalg.norm(samples - samples.mean())) / math.sqrt(len(samples) * (len(samples) - 1))
    return SKEW_MARGIN * deviations(confidence, len(samples) - 1) * deviation
