"""A window as the detectors see it: its pairs, and the totals of its keys.

It is the same whatever the order of the window's updates. Its size is bounded, so of a very large window it has a
sample of the pairs, and of a sketch only the heavy keys' totals.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from sketches import hashing
from sketches.arrays import Array, Floats, Words, frozen
from sketches.batch import Updates
from sketches.findings.finding import Key
from sketches.findings.ignore import Candidates, NamesOf, ignored
from sketches.hashing.distinct import distinct
from sketches.settings import Rule
from sketches.state import State
from sketches.state.survey import EVERY_HASH, Survey, hash_keys, pair_hashes, sample_bound

MOST_PAIRS, MOST_SIDE = 1 << 19, 1 << 19  # pairs, and keys of one side, in a window's activity
HEAVY = 4  # times the mean counter. A key with such a total is all but certain to be in the sketch's sample of keys
CROWDED = 0.98  # the quantile of the counters that other keys may have put into a key's own
COL = np.uint64(1 << 63)  # marks the id of a col


@dataclass(frozen=True, eq=False)
class Activity:
    state: State
    number: int
    seconds: int
    whole: bool
    """Its totals come from all of the window's entries."""
    filtered: bool
    """An `ignore` rule has left something out."""
    total: float
    """The sum of the entries' magnitudes."""

    bound: int
    """It has exactly the pairs whose hash is at most this."""
    hashes: Words
    """The hash of each pair, in order."""
    rows: Array
    cols: Array
    """The place of each pair's row and col among the keys."""
    values: Floats

    ids: Words
    """The hash of each key, in order. The rows come first."""
    indices: Array
    totals: Floats
    """The sum of the magnitudes of each key's entries, or 0 where that is not known."""
    unlisted: tuple[float, float]
    """On each side, a key whose total is not known may have up to this."""

    @property
    def rate(self) -> float:
        """Return the share of the pairs that it has."""
        return (self.bound + 1) / 2**64

    @cached_property
    def first_col(self) -> int:
        return int(self.ids.searchsorted(COL))

    @cached_property
    def partners(self) -> Array:
        """Return each key's count of the pairs that are here."""
        return self.tally(self.rows, self.cols)

    def tally(self, rows: Array, cols: Array, weights: Floats | None = None) -> Array:
        """Add up something of some pairs, for each key."""
        return np.bincount(rows, weights, len(self.ids)) + np.bincount(cols, weights, len(self.ids))

    def is_row(self, place: int) -> bool:
        return bool(place < self.first_col)

    def keys_at(self, places: Array) -> list[Key]:
        """Return some keys of one side as a user knows them."""
        if self.state.spec.keys != "text" or not len(places):
            return self.indices[places].tolist()
        return list(self.state.names_for(0 if self.is_row(places[0]) else 1, self.indices[places]).texts())

    def ranked(self, places: Array, weights: Floats) -> Array:
        """Return the places of some keys, the heaviest first."""
        return places[np.lexsort((self.indices[places], -weights.astype(np.float32)))]

    def partners_of(self, place: int) -> tuple[Array, Floats]:
        """Return the places of a key's partners, and the magnitude of its entry with each."""
        own, others = (self.rows, self.cols) if self.is_row(place) else (self.cols, self.rows)
        pairs = np.flatnonzero(own == place)
        return others[pairs], np.abs(self.values[pairs])


def activity_of(state: State, number: int, seconds: int, rules: Sequence[Rule] = ()) -> Activity:
    """Return the activity of a window, less what the rules match. A state with no survey has no pairs and no keys."""
    names = (partial(state.names_for, 0), partial(state.names_for, 1)) if state.spec.keys == "text" else (None, None)
    entries, survey = state.known_entries, state.survey and state.survey.settled()
    if (whole := entries is not None) or survey is None:
        pairs, bound, total = (entries, EVERY_HASH, 0.0) if entries is not None else (Updates.join([]), -1, state.mass)
    else:
        pairs, bound, total = survey.held[survey.held.deltas != 0], survey.bound, state.mass
    count = len(pairs)
    if rules and count:
        pairs = pairs[~ignored(rules, pairs.rows, pairs.cols, names)]
    filtered, hashes = len(pairs) < count, pair_hashes(hash_keys(state.spec), pairs)
    if len(pairs) <= MOST_PAIRS:  # the order of the additions must not depend on that of the updates
        pairs, hashes = pairs[order := np.argsort(hashes)], hashes[order]

    if whole:
        sizes = np.abs(pairs.deltas, dtype=float)
        total, listed = float(sizes.sum()), [_totals(side, sizes) for side in (pairs.rows, pairs.cols)]
    else:
        listed = [_heavy_keys(state, survey, axis) for axis in (0, 1)]
        if removed := _discount(listed, rules, names):
            filtered, total = True, max(total - removed, 0.0)
    if len(pairs) > MOST_PAIRS:
        bound = sample_bound(hashes, MOST_PAIRS, bound)
        chosen = np.flatnonzero(hashes <= np.uint64(bound))
        chosen = chosen[np.argsort(hashes[chosen])]
        pairs, hashes = pairs[chosen], hashes[chosen]

    ids, indices, totals, (rows, cols) = _keys(state, listed, pairs)
    unlisted, values = (listed[0].unlisted, listed[1].unlisted), pairs.deltas.astype(float)
    return Activity(
        state,
        number,
        seconds,
        whole,
        filtered,
        total,
        bound,
        hashes,
        rows,
        cols,
        values,
        ids,
        indices,
        totals,
        unlisted,
    )


@dataclass
class _Listed:
    """The keys of one side whose totals are known."""

    indices: Array
    totals: Floats
    unlisted: float = 0.0


def _totals(indices: Array, sizes: Floats) -> _Listed:
    firsts, numbers = distinct(indices)
    totals = np.bincount(numbers, sizes, len(firsts)).astype(float, copy=False)
    if len(totals) <= MOST_SIDE:
        return _Listed(indices[firsts], totals)
    unlisted = float(np.partition(totals, -MOST_SIDE)[-MOST_SIDE])
    return _Listed(indices[firsts[totals > unlisted]], totals[totals > unlisted], unlisted)


def _heavy_keys(state: State, survey: Survey | None, axis: int) -> _Listed:
    """List the keys that stand far above what hashing may have added to them, less that much."""
    if survey is None:
        return _Listed(np.empty(0, np.int64), np.empty(0), state.mass)
    side, counters = state.spec.sides[axis], survey.totals[axis]
    known = [state.keys[axis].indices, (survey.held.rows, survey.held.cols)[axis], np.arange(side.size * side.whole)]
    candidates = np.unique(np.concatenate(known, dtype=np.int64))
    crowd = float(np.quantile(counters, CROWDED))
    totals, least = survey.most_totals(axis, candidates), HEAVY * float(counters.mean()) + crowd
    return _Listed(candidates[totals > least], totals[totals > least] - np.median(counters), least)


def _discount(listed: list[_Listed], rules: Sequence[Rule], names: tuple[NamesOf, NamesOf]) -> float:
    """Take from the heavy keys of a sketch all that may lie in ignored entries. Return the most that this can be."""
    sides, removed = [Candidates(one.indices, name) for one, name in zip(listed, names, strict=True)], 0.0
    for rule in rules:
        matched = [side.matching([pattern]) for side, pattern in zip(sides, rule, strict=True)]
        named = (
            one.totals[here] for one, here, pattern in zip(listed, matched, rule, strict=True) if pattern is not None
        )
        removed += (most := min(float(totals.sum()) for totals in named))
        for one, here in zip(listed, matched, strict=True):
            one.totals[here] = np.maximum(one.totals[here] - most, 0)
    return removed


def _keys(state: State, listed: list[_Listed], pairs: Updates) -> tuple[Words, Array, Floats, list[Array]]:
    """Return the ids, indices and totals of the listed keys and the pairs' keys, and the pairs' places among them."""
    ids, indices, totals, places, offset = [], [], [], [], 0
    for axis, (one, of_pairs) in enumerate(zip(listed, (pairs.rows, pairs.cols), strict=True)):
        both = np.concatenate([one.indices, of_pairs], dtype=np.int64)
        firsts, numbers = distinct(both)
        words = hashing.draws(hash_keys(state.spec)[axis], frozen(both[firsts], np.int64).view(np.uint64))
        order = np.argsort(words := words | COL if axis else words & ~COL)
        place_of = np.empty(len(order), np.int64)
        place_of[order] = np.arange(offset, offset := offset + len(order))
        ids.append(words[order])
        indices.append(both[firsts[order]])
        totals.append(np.concatenate([one.totals, np.zeros(len(order) - len(one.totals))])[order])
        places.append(place_of[numbers[len(one.indices) :]])
    return np.concatenate(ids), np.concatenate(indices), np.concatenate(totals), places
