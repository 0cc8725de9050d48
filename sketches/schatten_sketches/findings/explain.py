"""Turns a window's signals into findings: one for each event, with the keys that account for it.

One event raises several series. A scan is also a rise in its key's total, in its victims' totals and in the stream's.
The most specific finding is kept, in this order: a block, a key's reach, a key's volume, the stream.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from schatten_sketches.arrays import Array, Floats
from schatten_sketches.batch import Updates
from schatten_sketches.findings.activity import Activity
from schatten_sketches.findings.calibration import Signal
from schatten_sketches.findings.finding import MAX_GROUP, MAX_KEYS, UNUSUAL, Departure, Finding, Key
from schatten_sketches.findings.reach import block_in
from schatten_sketches.findings.sentences import Wording, about, expectation, figure
from schatten_sketches.findings.stream import TOTAL, UPDATES
from schatten_sketches.settings import FindingType, MatrixSettings
from schatten_sketches.spec import SIDES

MAX_OVER_LIMIT, MAX_SCORE = 100, 1e9  # keys of one side that are listed for `most`, and the highest score of one
MOSTLY = 0.5  # of a rise, from which some keys account for it
DOWN = 2.5  # the z of a fall from which the whole stream counts as down
ALONG, SMALL_SHARE = 2.0, 0.2
"""A key with a small share of a surge went along with it, if it rose at most `ALONG` times as much as the rest."""


Signals = dict[tuple[str, int | None], list[Signal]]
"""By detector, and by axis if it has one."""


@dataclass
class Explanation:
    window: Activity
    signals: Signals
    stream: list[Signal]
    """The signal of each of the stream's series."""
    new_pairs: tuple[Updates, float]
    """The new pairs, and the share of all pairs that they are sampled from."""
    names_of_steady: Callable[[int, list[int]], list[Key]]
    is_weighted: bool
    """Some delta so far was not ±1, so totals are not counts of updates."""
    words: Wording
    settings: MatrixSettings
    _culprits: tuple[set[int], set[int]] = field(default_factory=lambda: (set(), set()))
    """The keys of each side that have an event, even one that was reported in an earlier window."""

    def findings(self) -> list[Finding]:
        return [*self._limits(), *self._reach(), *self._volume(), *self._surge(), *self._drops()]

    def _limits(self) -> Iterator[Finding]:
        """Yield the keys whose total has reached `most`."""
        most, window = self.settings.most, self.window
        if most is None:
            return
        for axis in [axis for axis in self._axes if self.settings.watches("volume", axis)] or self._axes:
            indices, totals = _ranked(window.sides[axis].indices, window.sides[axis].totals)
            for index, total in zip(indices[:MAX_OVER_LIMIT].tolist(), totals.tolist(), strict=False):
                if total >= most and not self._is_explained(axis, index, total):
                    unexpected = [one.score for one in self._unusual("volume", axis) if one.culprit == index]
                    score = max(round(min(UNUSUAL * total / most, MAX_SCORE), 2), UNUSUAL + 0.01, *unexpected)
                    departure = Departure("total", total, most, axis, (index,))
                    yield self._of_total(score, departure, f"the limit is {figure(most)}")
                    self._add_culprits(axis, [index])

    def _reach(self) -> Iterator[Finding]:
        singles = {(axis, one.culprit): one for axis in self._axes for one in self._unusual("reach", axis)}
        singles = {key: one for key, one in singles.items() if not self._goes_along(one, UPDATES)}
        for block in self._unusual("block"):
            yield from self._block(block, singles)
        for (axis, index), signal in singles.items():
            if signal.is_new:
                yield self._of_pairs(signal, axis, np.array([index]))
            self._add_culprits(axis, [index])

    def _block(self, block: Signal, singles: dict[tuple[int, int], Signal]) -> Iterator[Finding]:
        """Yield a group of keys that act together, and take its members out of `singles`. It may be a group of one."""
        pairs, rate = self.new_pairs
        sides = block_in(pairs)
        axis = 0 if self.window.state.spec.symmetric else int(len(sides[1]) < len(sides[0]))
        count = np.count_nonzero(np.isin(pairs.rows, sides[0]) & np.isin(pairs.cols, sides[1])) / rate
        block = block._replace(seen=count, expected=count * block.expected / block.seen)
        members = {key: one for key, one in singles.items() if key[1] in sides[key[0]]}
        if not self.settings.watches("reach", axis) or self._goes_along(block, UPDATES):
            return
        if not all(one.is_new for one in members.values()):  # some of it has been reported
            return
        if block.is_new or members:
            score = max(one.score for one in (block, *members.values()))
            if len(sides[axis]) > 1:
                yield self._of_pairs(block._replace(score=score), axis, sides[axis], sides[1 - axis])
            else:
                own = members.get((axis, sides[axis][0]), block)
                yield self._of_pairs(own._replace(score=score), axis, sides[axis])
        for key in members:
            del singles[key]
        self._add_culprits(axis, sides[axis].tolist())

    def _volume(self) -> Iterator[Finding]:
        for axis in self._axes:
            for signal in self._unusual("volume", axis):
                index, seen = signal.culprit, signal.seen
                if index in self._culprits[axis] or self._goes_along(signal, TOTAL):
                    continue
                if signal.is_new and not self._is_explained(axis, index, seen - signal.expected):
                    remark = expectation(signal.expected, seen) + self.words.lasting(signal.windows, is_high=True)
                    yield self._of_total(signal.score, _of_key(signal, axis), remark)
                self._add_culprits(axis, [index])

    def _surge(self) -> Iterator[Finding]:
        """Yield a rise of the whole stream, unless keys with events of their own account for it."""
        for signal in self._unusual("surge"):
            series = UPDATES if self.stream[UPDATES].z >= self.stream[TOTAL].z else TOTAL
            rise = self.stream[TOTAL].seen - self.stream[TOTAL].expected
            is_excused = series == TOTAL and rise < self.settings.least
            if not signal.is_new or is_excused or self._culprits_account_for(series):
                return
            sentence, departure = self._of_stream(series)
            leaders = [(axis, one) for axis in self._axes for one in self.signals.get(("volume", axis), ())[:1]]
            for axis, leader in leaders:
                if leader.seen - leader.expected >= MOSTLY * rise > 0:
                    partners, _ = self._partners(self.window.pairs, axis, [leader.culprit])
                    finding = self._finding("norm", signal.score, axis, [leader.culprit], partners)
                    culprit = self.words.key(axis, finding.key)
                    yield finding._replace(
                        summary=f"{sentence}; most of the rise comes from {culprit}", departure=departure
                    )
                    return
            yield Finding("norm", signal.score, [], [], sentence, None, False, None, departure)

    def _drops(self) -> Iterator[Finding]:
        """Yield a fall of the whole stream, or else of some steady keys. A row and its col often stop together."""
        fallen = [self._unusual("fall", axis) for axis in (0, 1)]
        if min(signal.z for signal in self.stream) < -DOWN:  # only a key that accounts for that is to blame
            shortfall = self.stream[TOTAL].expected - self.stream[TOTAL].seen
            fallen = [[one for one in side if one.expected - one.seen >= MOSTLY * shortfall] for side in fallen]
        of_stream = self._unusual("drop")
        if not (of_stream and of_stream[0].is_new):
            fallen = [[one for one in side if one.is_new and not of_stream] for side in fallen]
        names = [self.names_of_steady(axis, [one.culprit for one in side]) for axis, side in enumerate(fallen)]
        axis = 0 if fallen[0] else 1
        key, side = (names[axis][0], SIDES[axis]) if fallen[axis] else (None, None)

        if of_stream and of_stream[0].is_new:
            series = UPDATES if 2 * self.stream[UPDATES].z <= self.stream[TOTAL].z else TOTAL
            sentence, departure = self._of_stream(series)
            sentence += f"; most of the fall comes from {self.words.key(axis, key)}" if side else ""
            yield Finding("drop", of_stream[0].score, names[0], names[1], sentence, key, True, side, departure)
        elif side:
            signal, subject = fallen[axis][0], self.words.key(axis, key)
            is_known = self.window.is_exact or signal.seen
            seen = self._amount(subject, signal.seen) if is_known else f"{subject} is no longer among the heavy keys"
            remark = expectation(signal.expected, signal.seen) + self.words.lasting(signal.windows, is_high=False)
            score = max(one.score for one in (*fallen[0], *fallen[1]))
            yield Finding(
                "drop", score, names[0], names[1], f"{seen}; {remark}", key, True, side, _of_key(signal, axis)
            )

    @property
    def _axes(self) -> list[int]:
        return [0] if self.window.state.spec.symmetric else [0, 1]

    def _unusual(self, detector: str, axis: int | None = None) -> list[Signal]:
        return [signal for signal in self.signals.get((detector, axis), ()) if signal.is_unusual]

    def _add_culprits(self, axis: int, indices: list[int]) -> None:
        for side in (0, 1) if self.window.state.spec.symmetric else (axis,):
            self._culprits[side].update(indices)

    def _culprits_account_for(self, series: int) -> bool:
        """Say whether they make up most of a rise. A key's updates are not counted, but it has one for each pair."""
        if not any(self._culprits):
            return False
        window, (rows, cols) = self.window, map(list, self._culprits)
        sides = zip(window.sides, (rows, cols), strict=True)
        total = sum(side.totals[np.isin(side.indices, culprits)].sum() for side, culprits in sides)
        pairs = np.count_nonzero(np.isin(window.pairs.rows, rows) | np.isin(window.pairs.cols, cols)) / window.rate
        rises = [signal.seen - signal.expected for signal in self.stream]
        return bool(total >= MOSTLY * rises[TOTAL] > 0 or (series == UPDATES and pairs >= MOSTLY * rises[UPDATES]))

    def _is_explained(self, axis: int, index: int, amount: float) -> bool:
        """Say whether most of an amount that a key had is with culprits on the other side."""
        culprits = list(self._culprits[1 - axis])
        if not self.window.is_exact:  # the pair itself is seldom in the sample
            other = self.window.sides[1 - axis]
            return bool((abs(other.totals[np.isin(other.indices, culprits)] - amount) <= MOSTLY * amount).any())
        partners, sizes = self._partners(self.window.pairs, axis, [index])
        return bool(sizes[np.isin(partners, culprits)].sum() >= MOSTLY * amount)

    def _goes_along(self, signal: Signal, series: int) -> bool:
        """Say whether a key's rise is only its part in a surge of the whole stream."""
        stream = self.stream[series]
        if signal.seen > SMALL_SHARE * stream.seen or stream.seen < ALONG * stream.expected:
            return False
        return signal.seen * stream.expected <= ALONG * signal.expected * (stream.seen - signal.seen)

    @staticmethod
    def _partners(pairs: Updates, axis: int, indices: Any) -> tuple[Array, Floats]:
        """Return the partners of some keys and the total with each, the heaviest first."""
        own = pairs[np.isin((pairs.rows, pairs.cols)[axis], indices)]
        return _ranked((own.cols, own.rows)[axis], np.abs(own.deltas, dtype=float))

    def _finding(self, type_: FindingType, score: float, axis: int, own: Any, others: Array) -> Finding:
        """Return a finding that has no sentence yet. `own` are the culprits, on the side of `axis`."""
        culprits = self.window.state.keys_of(axis, np.asarray(own)[:MAX_GROUP])
        culprits, unlisted = culprits[:MAX_KEYS], tuple(culprits[MAX_KEYS:])
        partners = self.window.state.keys_of(1 - axis, others[:MAX_KEYS])
        rows, cols = (partners, culprits) if axis else (culprits, partners)
        are_all_known = self.window.is_exact and self.window.rate == 1
        more = len(own) - len(culprits), len(others) - len(partners) if are_all_known else None
        finding = Finding(type_, score, rows, cols, "", culprits[0], False, SIDES[axis])
        return finding._replace(unlisted=unlisted, more=more[::-1] if axis else more)

    def _amount(self, subject: str | None, total: float) -> str:
        noun = None if self.is_weighted or self.words.names.delta else "updates"
        return self.words.amount(subject, total, noun, self.window.is_exact or subject is None)

    def _of_stream(self, series: int) -> tuple[str, Departure]:
        signal, spec = self.stream[series], self.window.state.spec
        if series == TOTAL:
            seen = self._amount(None, signal.seen)
        else:
            seen = self.words.amount(None, round(signal.seen), counted_things(spec.traits.takes_rows, self.settings))
        remark = expectation(signal.expected, signal.seen) + self.words.lasting(signal.windows, signal.z > 0)
        return f"{seen}; {remark}", Departure("total" if series == TOTAL else "updates", signal.seen, signal.expected)

    def _of_total(self, score: float, departure: Departure, remark: str) -> Finding:
        _, total, _, axis, (index,) = departure
        partners, sizes = self._partners(self.window.pairs, axis, [index])
        if not self.window.is_exact:  # a heavy key of the other side with the same total is most likely its partner
            other = self.window.sides[1 - axis]
            alike = other.indices[abs(other.totals - total) <= total / 10]
            partners = alike if len(alike) == 1 else partners
        finding = self._finding("volume", score, axis, [index], partners)
        sentence = self._amount(self.words.key(axis, finding.key), total)
        if self.window.is_exact and self.window.rate == 1:
            share = "all" if len(sizes) == 1 else f"{min(sizes[0] / total, 0.99):.0%}"
            sentence += f", {share} with {self.words.key(1 - axis, (finding.cols, finding.rows)[axis][0])}"
        return finding._replace(summary=f"{sentence}; {remark}", departure=departure)

    def _of_pairs(self, signal: Signal, axis: int, own: Array, others: Array | None = None) -> Finding:
        """Return the finding of one key, or of a block whose other side is `others`."""
        (pairs, rate), words = self.new_pairs, self.words
        if others is None:
            others, _ = self._partners(Updates(pairs.rows, pairs.cols, np.ones(len(pairs))), axis, own)
        count = signal.seen if len(own) > 1 else len(others) / rate
        finding, shown = (
            self._finding("reach", signal.score, axis, own, others),
            (figure if rate == 1 else about)(count),
        )
        subject = words.key(axis, finding.key)
        if len(own) == 1:
            did = f"{subject} {('reached', 'was reached by')[axis]} {shown} new {words.plural(1 - axis)}"
        else:
            group = f"{subject} and {len(own) - 1:,} more {words.plural(axis)}"
            did = f"{group} formed {shown} new pairs with the same {len(others):,} {words.plural(1 - axis)}"
        remark = expectation(signal.expected, 0) + words.lasting(signal.windows, is_high=True)
        departure = self._of_partners(axis, tuple(own[:MAX_KEYS].tolist()), signal.expected / max(count, 1))
        return finding._replace(summary=f"{did} in {words.during()}; {remark}", departure=departure)

    def _of_partners(self, axis: int, indices: tuple[int, ...], expected_share: float) -> Departure:
        """Return some keys' count of all their partners. Only a share of the new ones among those was expected."""
        (pairs, rate), seen = self.new_pairs, self.window.measured("partners", axis, indices)
        new = np.count_nonzero(np.isin((pairs.rows, pairs.cols)[axis], indices)) / rate
        return Departure("partners", seen, max(seen - float(new) * (1 - min(expected_share, 1)), 1), axis, indices)


def _of_key(signal: Signal, axis: int) -> Departure:
    return Departure("total", signal.seen, signal.expected, axis, (signal.culprit,))


def counted_things(takes_rows: bool, settings: MatrixSettings) -> str:
    """Return the noun for `Activity.updates`."""
    return "rows" if takes_rows else "entries" if settings.ignore else "updates"


def _ranked(indices: Array, sizes: Floats) -> tuple[Array, Floats]:
    """Order some keys by the sums of their sizes. Those that differ only by rounding go by their index."""
    keys, places = np.unique(indices, return_inverse=True)
    totals = np.bincount(places, sizes, len(keys)).astype(float)
    order = np.argsort(-(totals / (totals.max(initial=0) or 1)).astype(np.float32), kind="stable")
    return keys[order], totals[order]
