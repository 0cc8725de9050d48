"""A window as the detectors see it: its pairs, and the totals of its keys.

Its size is bounded. Of a very large window it has a sample of the pairs, and of a sketch only the heavy keys' totals.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from schatten_sketches.arrays import Array, Floats
from schatten_sketches.batch import Updates
from schatten_sketches.findings.finding import Measure
from schatten_sketches.findings.ignore import ignored, in_force
from schatten_sketches.hashing.distinct import distinct
from schatten_sketches.kinds.rows import ROW_COUNT
from schatten_sketches.patterns.matching import Candidates, NamesOf
from schatten_sketches.settings import Rule
from schatten_sketches.state import State
from schatten_sketches.state.survey import EVERY_HASH, Survey, hash_keys, pair_hashes, sample_bound

MAX_PAIRS, MAX_SIDE = 1 << 19, 1 << 19  # pairs, and totals of one side, in a window's activity
HEAVY = 4  # times the mean counter. A key with such a total is all but certain to be in the sketch's sample of keys
CROWDED = 0.98  # the quantile of the counters that other keys may have put into a key's own

_NO_PAIRS = Updates.join([])


@dataclass(slots=True)
class KeyTotals:
    """The totals of one side's keys. A key may be listed more than once, and its parts then add up."""

    indices: Array
    totals: Floats
    unlisted: float = 0.0
    """A key that is not listed may have up to this."""


class Activity(NamedTuple):
    state: State
    number: int
    updates: float
    """Their count. Those that a rule leaves out cannot be counted, so a matrix with rules counts its entries."""
    total: float
    """The sum of its entries' magnitudes. This and `updates` are NaN where they are not known."""
    pairs: Updates = _NO_PAIRS
    bound: int = EVERY_HASH
    """It has exactly the pairs whose hash is at most this."""
    sides: Sequence[KeyTotals] = ()
    is_exact: bool = True
    """Its totals come from all of the window's entries."""

    @property
    def rate(self) -> float:
        """Return the share of the pairs that it has."""
        return (self.bound + 1) / 2**64

    def measured(self, measure: Measure, axis: int, indices: Sequence[int]) -> float:
        """Return the value of some keys' series, or with no keys of the stream's. It is NaN if it is not known."""
        if not indices:
            return float(self.updates if measure == "updates" else self.total)
        if measure == "partners":
            return int(np.count_nonzero(np.isin((self.pairs.rows, self.pairs.cols)[axis], indices))) / self.rate
        side = self.sides[axis]
        return float(side.totals[np.isin(side.indices, indices)].sum()) or (math.nan if side.unlisted else 0.0)


def activity_of(state: State, number: int, seconds: int, rules: Sequence[Rule] = ()) -> Activity:
    """Return the activity of a window, less what the rules match. A sketch with no survey has no pairs and no keys."""
    if state.spec.traits.takes_rows:
        return Activity(state, number, max(float(state.values[ROW_COUNT]), 0.0), math.nan)
    entries, survey = state.known_entries, state.survey and state.survey.settled()
    if entries is not None:
        pairs, bound = entries, EVERY_HASH
    else:
        pairs, bound = (survey.held[survey.held.deltas != 0], survey.bound) if survey else (_NO_PAIRS, EVERY_HASH)

    count: float = state.updates
    current, names = in_force(rules, number * seconds, state.spec), (state.namer(0), state.namer(1))
    if current and len(pairs):
        pairs = pairs[~ignored(current, pairs.rows, pairs.cols, names)]
    if rules:
        count = len(pairs) * 2**64 / (bound + 1) if entries is not None or survey else math.nan

    if entries is None:
        sides = [_heavy_keys(state, survey, axis) for axis in (0, 1)]
        _discount(sides, current, names)
        total = math.nan if current else state.mass  # ignored entries cannot be taken out of a sketch
        return Activity(state, number, count, total, pairs, bound, sides, is_exact=False)
    sizes = np.abs(pairs.deltas, dtype=float)
    sides = [KeyTotals(pairs.rows, sizes), KeyTotals(pairs.cols, sizes)]
    if len(pairs) > MAX_PAIRS:
        sides = [_totals(side.indices, sizes) for side in sides]
        hashes = pair_hashes(hash_keys(state.spec), pairs)
        bound = sample_bound(hashes, MAX_PAIRS)
        pairs = pairs[hashes <= np.uint64(bound)]
    return Activity(state, number, count, float(sizes.sum()), pairs, bound, sides)


def _totals(indices: Array, sizes: Floats) -> KeyTotals:
    firsts, numbers = distinct(indices)
    totals = np.bincount(numbers, sizes, len(firsts)).astype(float, copy=False)
    if len(totals) <= MAX_SIDE:
        return KeyTotals(indices[firsts], totals)
    unlisted = float(np.partition(totals, -MAX_SIDE)[-MAX_SIDE])
    return KeyTotals(indices[firsts[totals > unlisted]], totals[totals > unlisted], unlisted)


def _heavy_keys(state: State, survey: Survey | None, axis: int) -> KeyTotals:
    """List the keys that stand far above what hashing may have added to them, less that much."""
    if survey is None:
        return KeyTotals(np.empty(0, np.int64), np.empty(0), state.mass)
    side, counters = state.spec.sides[axis], survey.totals[axis]
    known = [state.keys[axis].indices, (survey.held.rows, survey.held.cols)[axis], np.arange(side.size * side.whole)]
    candidates = np.concatenate(known, dtype=np.int64)
    crowd = float(np.quantile(counters, CROWDED))
    totals, least = survey.total_upper_bounds(axis, candidates), HEAVY * float(counters.mean()) + crowd
    heavy, firsts = np.unique(candidates[totals > least], return_index=True)
    return KeyTotals(heavy, totals[totals > least][firsts] - np.median(counters), least)


def _discount(listed: list[KeyTotals], rules: Sequence[Rule], names: tuple[NamesOf, NamesOf]) -> None:
    """Take from the heavy keys of a sketch all that may lie in ignored entries."""
    sides = [Candidates(one.indices, name) for one, name in zip(listed, names, strict=True)]
    for rule in rules:
        patterns = rule.row, rule.col
        matched = [side.matching([pattern]) for side, pattern in zip(sides, patterns, strict=True)]
        most = min(listed[axis].totals[matched[axis]].sum() for axis in (0, 1) if patterns[axis] is not None)
        for one, here in zip(listed, matched, strict=True):
            one.totals[here] = np.maximum(one.totals[here] - most, 0)
