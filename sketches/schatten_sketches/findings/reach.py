"""`reach`: keys that met many partners that are new to them, whatever the deltas.

It takes the pairs that were not seen in the last two days, and weighs each by 1 / √(m + 4), where m is the higher of
its two keys' marks for new pairs in a window. The largest singular value of that matrix, squared, is how many times
its usual a key has reached. It is large for one row with many cols, for many rows with one col, and for a block.

It cannot see a scan of partners that the key had lately, nor of keys that many strangers visit anyway. In a
sampled window it needs about twenty of the event's pairs in the sample.

>>> from schatten import scan
>>> usual = [("web", "db", 1, 60 * minute) for minute in range(30)]
>>> (finding,) = scan(usual + [("web", f"host {n}", 1, 60 * 29) for n in range(50)], "1m")[-1]["findings"]
>>> finding["summary"]
'web reached 50 new cols; its recent most was 0'
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from schatten_sketches.arrays import Array, Floats
from schatten_sketches.compiled import compiled
from schatten_sketches.findings.activity import Activity
from schatten_sketches.findings.finding import MAX_KEYS
from schatten_sketches.findings.leading import leading
from schatten_sketches.findings.past import marks
from schatten_sketches.findings.past.marks import CARRIED, MARK, Clock
from schatten_sketches.findings.past.table import Table
from schatten_sketches.findings.sign import NOTABLE, Measure, Sign, Wording, about, figure, named
from schatten_sketches.timeline.times import DAY, HOUR

THRESHOLD = 4.0  # σ² of a random matrix in which every key is at its mark stays under this
CHANCE = 4.0  # new pairs that any key may have
ROOM = 1 << 20  # pairs. Past this, those seen longest ago are forgotten
MEMORY, MIN_MEMORY = 2 * DAY + 2 * HOUR, 48  # seconds, and windows, for which a pair is not new
BOUNDS = 24  # windows whose sampling is remembered
BUSY, CROWD = 0.9, 20  # the quantile of the marks that a busy key has, and the keys that it takes to tell
LEARNED = 2.0  # times its usual. No more of an event joins the culprit's mark
MAX_SIGNS = 3
SLIGHT = 1.5  # times its mark. A key carries on only what it has above this


class Past(NamedTuple):
    pairs: Table = Table()
    """For each pair, the window until which it is not new."""
    marks: Table = Table()
    bounds: tuple[int, ...] = ()
    """The latest windows' bounds on the hash of a sampled pair."""


def detect(window: Activity, past: Past, clock: Clock, growth: float) -> tuple[list[Sign], Past]:
    """`growth` is how far the whole stream is above its own mark. That much is no key's doing."""
    if window.bound < 0:
        return [], past
    # A pair that earlier windows did not sample would look new.
    bound = min([window.bound, *sorted(past.bounds)[len(past.bounds) // 2 :][:1]])
    hashes, rate = window.hashes[: window.hashes.searchsorted(np.uint64(bound), "right")], (bound + 1) / 2**64
    # Numbers of windows may be negative, and 0 must mean that a pair is not in the table.
    now = window.number + 2.0**40
    until = past.pairs.find(hashes, 1)
    rows, cols, counts, active = _new_pairs(window.rows, window.cols, until, now, len(window.ids))
    recalled = marks.recall(past.marks, window.ids[active], clock)
    sizes, own, most, excess = _weighed(rows, cols, len(counts), active, recalled.rows, growth * rate)
    signs = list(_signs(window, _New(rows, cols, sizes, counts := counts / rate, own, rate), past.marks, growth))

    if clock.is_judging and len(past.bounds) < BOUNDS:  # the earlier windows were sketches that had no sample
        signs = []

    until = np.full((len(window.hashes), 1), now + max(MEMORY / window.seconds, MIN_MEMORY))
    pairs = past.pairs.with_rows(window.hashes, until, ROOM, lambda rows: rows[:, 0] - now)
    values = marks.short_of_events(recalled, counts[active], most / rate, signs, clock)
    remembered = marks.remember(past.marks, recalled, values * (values > 1), excess, clock)
    return signs, Past(pairs, remembered, (*past.bounds[1 - BOUNDS :], window.bound))


@compiled()
def _new_pairs(rows: Array, cols: Array, until: Floats, now: float, keys: int) -> tuple[Array, Array, Floats, Array]:
    """Return the rows and cols of the new pairs, each key's count of them, and the keys that have any."""
    new, counts = (until[:, 0] < now).nonzero()[0], np.zeros(keys)
    for pair in new:
        counts[rows[pair]] += 1
        counts[cols[pair]] += 1
    return rows[new], cols[new], counts, counts.nonzero()[0]


@compiled()
def _weighed(
    rows: Array, cols: Array, keys: int, active: Array, recalled: Floats, scale: float
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the new pairs' weights and every key's mark; and for each active key, its most to learn and to carry."""
    own, carried, ratios, sizes = np.zeros(keys), np.zeros(keys), np.zeros(keys), np.empty(len(rows))
    for i in range(len(active)):
        own[active[i]], carried[active[i]] = recalled[i, MARK], recalled[i, CARRIED]
    for i in range(len(rows)):
        sizes[i] = 1 / (scale * max(own[rows[i]], own[cols[i]]) + CHANCE)
        ratios[rows[i]] += sizes[i]
        ratios[cols[i]] += sizes[i]
    for i in range(len(rows)):  # what a key carries raises the weight of its present pairs
        gain = max(carried[rows[i]] / max(ratios[rows[i]], SLIGHT), carried[cols[i]] / max(ratios[cols[i]], SLIGHT))
        sizes[i] = math.sqrt(sizes[i] * (1 + gain))
    most, excess = np.empty(len(active)), np.empty(len(active))
    for i, key in enumerate(active):
        most[i], excess[i] = LEARNED * (scale * own[key] + CHANCE), max(ratios[key] + carried[key] - SLIGHT, 0)
    return sizes, own, most, excess


class _New(NamedTuple):
    """The new pairs and their weights; and for each key, its count of them and its mark."""

    rows: Array
    cols: Array
    sizes: Floats
    counts: Floats
    marks: Floats
    rate: float


def _signs(window: Activity, new: _New, table: Table, growth: float) -> Iterator[Sign]:
    """Yield the strongest group of keys, and then others among the pairs that are left."""
    rows, cols, sizes = new.rows, new.cols, new.sizes
    for _ in range(MAX_SIGNS):
        if not len(sizes):
            return
        top = leading(window, rows, cols, sizes)
        if (strength := top.value**2 / THRESHOLD) < NOTABLE:
            yield Sign(Measure.REACH, strength, 0, (), partial(_wording, window, new, rows, cols))
            return
        its_rows, its_cols = top.involved(window)
        few = its_rows if len(its_rows) <= len(its_cols) else its_cols
        culprits = tuple(window.ids[few[:MAX_KEYS]].tolist())
        amount = float(new.counts[few].sum())
        # A newcomer, or a key that has been away, may do what the busy keys of its side do.
        if busy := growth * marks.typical(table, int(few is its_cols), BUSY, CROWD):
            strength = min(strength, strength * (new.marks[few[0]] * growth + CHANCE / new.rate) / busy)
        yield Sign(Measure.REACH, strength, amount, culprits, partial(_wording, window, new, its_rows, its_cols))
        left = ~np.isin(rows if few is its_rows else cols, few)
        if window.state.spec.symmetric:  # the same pairs are there again, transposed
            left &= ~np.isin(window.indices[cols if few is its_rows else rows], window.indices[few])
        rows, cols, sizes = rows[left], cols[left], sizes[left]


def _wording(window: Activity, new: _New, rows: Array, cols: Array) -> Wording:
    by_row = len(rows) <= len(cols)
    (few, many), (side, other) = ((rows, cols), ("row", "col")) if by_row else ((cols, rows), ("col", "row"))
    row_keys, col_keys = window.keys_at(rows[:MAX_KEYS]), window.keys_at(cols[:MAX_KEYS])
    key, counted = (row_keys if by_row else col_keys)[0], figure if new.rate == 1 else about
    who, verb = named(key, side, window.state.spec.keys == "text"), "reached" if by_row else "was reached by"
    before = f"recent most was {counted(round(new.marks[few[0]]))}"
    if len(few) == 1:
        summary = f"{who} {verb} {counted(new.counts[few[0]])} new {other}s; its {before}"
    else:
        group = f"{who} and {len(few) - 1:,} other {side}{'s' * (len(few) > 2)}"
        pairs = np.count_nonzero(np.isin(new.rows, rows) & np.isin(new.cols, cols)) / new.rate
        summary = f"{group} formed {counted(pairs)} new pairs with the same {len(many):,} {other}s; its {before}"
    return Wording(row_keys, col_keys, key, summary)
