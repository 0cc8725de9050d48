"""A window as the detectors see it: its pairs, and the totals of its keys.

It depends on the order of the window's updates no more than a survey does. Its size is bounded, so of a very large
window it has a sample of the pairs, and of a sketch only the heavy keys' totals.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from schatten_sketches.arrays import Array, Floats, Words
from schatten_sketches.batch import Updates
from schatten_sketches.compiled import compiled
from schatten_sketches.findings.finding import Key
from schatten_sketches.findings.ignore import Candidates, NamesOf, ignored
from schatten_sketches.hashing import draw
from schatten_sketches.hashing.distinct import distinct
from schatten_sketches.settings import Rule
from schatten_sketches.state import State
from schatten_sketches.state.survey import EVERY_HASH, Survey, hash_keys, pair_hashes, sample_bound

MAX_PAIRS, MAX_SIDE = 1 << 19, 1 << 19  # pairs, and totals of one side, in a window's activity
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
        return np.bincount(self.rows, minlength=len(self.ids)) + np.bincount(self.cols, minlength=len(self.ids))

    def is_row(self, place: int) -> bool:
        return bool(place < self.first_col)

    def keys_at(self, places: Array) -> list[Key]:
        """Return some keys of one side as a user knows them."""
        return self.state.keys_of(0 if self.is_row(places[0]) else 1, self.indices[places]) if len(places) else []

    def ranked(self, places: Array, weights: Floats) -> Array:
        """Return the places of some keys, the heaviest first. Those that differ only by rounding go by their index."""
        shares = weights / (weights.max(initial=0) or 1)
        return places[np.lexsort((self.indices[places], -shares.astype(np.float32)))]

    def partners_of(self, place: int) -> tuple[Array, Floats]:
        """Return the places of a key's partners, and the magnitude of its entry with each."""
        own, others = (self.rows, self.cols) if self.is_row(place) else (self.cols, self.rows)
        pairs = np.flatnonzero(own == place)
        return others[pairs], np.abs(self.values[pairs])


def activity_of(state: State, number: int, seconds: int, rules: Sequence[Rule] = ()) -> Activity:
    """Return the activity of a window, less what the rules match. A state with no survey has no pairs and no keys."""
    names = (partial(state.names_for, 0), partial(state.names_for, 1)) if state.spec.keys == "text" else (None, None)
    rules = [*rules, *(Rule(rule.col, rule.row) for rule in rules if state.spec.symmetric)]
    entries, survey = state.known_entries, state.survey and state.survey.settled()
    if (whole := entries is not None) or survey is None:
        pairs, bound, total = (entries, EVERY_HASH, 0.0) if entries is not None else (Updates.join([]), -1, state.mass)
    else:
        pairs, bound, total = survey.held[survey.held.deltas != 0], survey.bound, state.mass
    count = len(pairs)
    if rules and count:
        pairs = pairs[~ignored(rules, pairs.rows, pairs.cols, names)]
    filtered, hashes = len(pairs) < count, pair_hashes(hash_keys(state.spec), pairs)
    if len(pairs) <= MAX_PAIRS:  # the order of the additions must not depend on that of the updates
        pairs, hashes = pairs[order := np.argsort(hashes)], hashes[order]

    listed: list[_Listed] = []
    if not whole:
        listed = [_heavy_keys(state, survey, axis) for axis in (0, 1)]
        if removed := _discount(listed, rules, names):
            filtered, total = True, max(total - removed, 0.0)
    else:
        total = float((sizes := np.abs(pairs.deltas, dtype=float)).sum())
        listed = [_totals(side, sizes) for side in (pairs.rows, pairs.cols) if len(pairs) > MAX_PAIRS]
    if len(pairs) > MAX_PAIRS:
        bound = sample_bound(hashes, MAX_PAIRS, bound)
        chosen = np.flatnonzero(hashes <= np.uint64(bound))
        chosen = chosen[np.argsort(hashes[chosen])]
        pairs, hashes = pairs[chosen], hashes[chosen]

    unlisted = (listed[0].unlisted, listed[1].unlisted) if listed else (0.0, 0.0)
    of_pairs, of_keys = _keys(state, listed, pairs)
    return Activity(state, number, seconds, whole, filtered, total, bound, hashes, *of_pairs, *of_keys, unlisted)


@dataclass
class _Listed:
    """The keys of one side whose totals are known."""

    indices: Array
    totals: Floats
    unlisted: float = 0.0


def _totals(indices: Array, sizes: Floats) -> _Listed:
    firsts, numbers = distinct(indices)
    totals = np.bincount(numbers, sizes, len(firsts)).astype(float, copy=False)
    if len(totals) <= MAX_SIDE:
        return _Listed(indices[firsts], totals)
    unlisted = float(np.partition(totals, -MAX_SIDE)[-MAX_SIDE])
    return _Listed(indices[firsts[totals > unlisted]], totals[totals > unlisted], unlisted)


def _heavy_keys(state: State, survey: Survey | None, axis: int) -> _Listed:
    """List the keys that stand far above what hashing may have added to them, less that much."""
    if survey is None:
        return _Listed(np.empty(0, np.int64), np.empty(0), state.mass)
    side, counters = state.spec.sides[axis], survey.totals[axis]
    known = [state.keys[axis].indices, (survey.held.rows, survey.held.cols)[axis], np.arange(side.size * side.whole)]
    candidates = np.concatenate(known, dtype=np.int64)
    crowd = float(np.quantile(counters, CROWDED))
    totals, least = survey.total_upper_bounds(axis, candidates), HEAVY * float(counters.mean()) + crowd
    heavy, firsts = np.unique(candidates[totals > least], return_index=True)
    return _Listed(heavy, totals[totals > least][firsts] - np.median(counters), least)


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


def _keys(
    state: State, listed: list[_Listed], pairs: Updates
) -> tuple[tuple[Array, Array, Floats], tuple[Words, Array, Floats]]:
    """Return the pairs' rows, cols and values, and the ids, indices and totals of their keys and the listed ones.

    Where no keys are listed, the pairs are the whole window, and give the totals.
    """
    row_keys, col_keys = ([one.indices] for one in listed) if listed else ([], [])
    indices = np.concatenate([pairs.rows, *row_keys, *col_keys, pairs.cols], dtype=np.int64)
    count, values = len(pairs), pairs.deltas.astype(float)
    words = _ids(hash_keys(state.spec), indices.view(np.uint64), count + sum(map(len, row_keys)))
    firsts, numbers = distinct(words.view(np.int64))
    order = words[firsts].argsort()
    firsts, places = firsts[order], np.empty(len(order), np.int64)
    places[order] = np.arange(len(order))
    places = places[numbers]
    if listed:
        counted, sizes = places[count : len(places) - count], np.concatenate([one.totals for one in listed])
    else:
        counted, sizes = places, np.abs(np.concatenate([values, values]))
    totals = np.bincount(counted, sizes, len(firsts)).astype(float, copy=False)
    return (places[:count], places[len(places) - count :], values), (words[firsts], indices[firsts], totals)


@compiled()
def _ids(keys: Words, indices: Words, rows: int) -> Words:
    """Return the id of each key. The first so many are rows, and the others cols."""
    ids = np.empty(len(indices), np.uint64)
    for i in range(len(ids)):
        ids[i] = draw(keys[0], indices[i]) & ~COL if i < rows else draw(keys[1], indices[i]) | COL
    return ids
