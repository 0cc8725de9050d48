"""New pairs: each key's count of new partners, and σ₁ of the matrix of them all. A rise is a `reach` finding.

A pair is new if it was not seen in the last two days of activity. It counts less if the partner meets more strangers
than the key does, so a browser that fetches a popular page's files is not a scan. σ₁ is large for a block of keys that
act together, even if no one of them stands out. Each key's series is judged by `keys`, and σ₁ by its mean.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from schatten_sketches.arrays import Array, Floats, Words
from schatten_sketches.batch import Updates
from schatten_sketches.compiled import compiled, inlined
from schatten_sketches.findings import keys, recent
from schatten_sketches.findings.activity import Activity
from schatten_sketches.findings.calibration import SIGNAL
from schatten_sketches.findings.finding import MIN_HISTORY
from schatten_sketches.findings.keys import SIGNALS, KeySeries, Moment
from schatten_sketches.findings.recent import PAIR, RecentPairs
from schatten_sketches.findings.series import SERIES, standardise
from schatten_sketches.findings.table import locate, spare
from schatten_sketches.state.survey import hash_keys, pair_hashes
from schatten_sketches.timeline.times import DAY, HOUR

ROOM = 1 << 20  # pairs. Past it, those seen longest ago are forgotten
MEMORY = 2 * DAY + 2 * HOUR  # for which a pair is not new. Empty windows do not count, so a gap makes nothing new
USUAL_ERRORS = 4.0  # above a key's level, which is as far as it usually goes. σ₁ is in units of that
MIN_BLOCK_ERROR = 0.12  # the least mean error of σ₁
POWER_STEPS, CONVERGED = 12, 1e-3
INVOLVED = 0.3  # of the heaviest weight on its side of the singular vector, which puts a key in the block

BLOCK = np.dtype([*SERIES, ("level", "f4"), ("windows", "i4")])


class ReachSignals(NamedTuple):
    sides: tuple[Array, Array]
    blocks: Array
    pairs: Updates
    """The windows' pairs, end to end. A new one has its weight in σ₁ as its delta, and any other 0."""
    starts: Array
    bounds: Words
    """For each window, the highest hash of a pair that could be new."""

    def new_pairs(self, i: int) -> tuple[Updates, float]:
        """Return the new pairs of window i, and the share of all pairs that they are sampled from."""
        pairs = self.pairs[self.starts[i] : self.starts[i + 1]]
        return pairs[pairs.deltas > 0], (int(self.bounds[i]) + 1) / 2**64


class _Side(NamedTuple):
    """The rows or the cols of some entries, as places in a vector."""

    places: Array
    distinct: Array
    vector: Floats


class Reach:
    def __init__(self, saved: dict[str, Array], seconds: int) -> None:
        self._seconds = seconds
        self._pairs = RecentPairs.of(saved.get("pairs", np.zeros(0, PAIR)), ROOM)
        self._sides = [KeySeries.of(saved.get(f"keys{axis}"), saved.get(f"peers{axis}")) for axis in (0, 1)]
        self._block = saved.get("block", np.zeros(1, BLOCK)).copy()
        self._bounds: list[int] = saved["bounds"].tolist() if "bounds" in saved else []
        """The latest windows' bounds on the hash of a sampled pair."""

    def saved(self) -> dict[str, Array]:
        own = {
            "pairs": self._pairs.listed(),
            "block": self._block.copy(),
            "bounds": np.array(self._bounds, np.uint64),
        }
        for axis, side in enumerate(self._sides):
            own |= {f"keys{axis}": side.table.used.copy(), f"peers{axis}": side.peers.copy()}
        return own

    def measure(self, windows: Sequence[Activity], ages: Array) -> ReachSignals:
        rows = np.concatenate([window.pairs.rows for window in windows], dtype=np.int64)
        cols = np.concatenate([window.pairs.cols for window in windows], dtype=np.int64)
        pairs, starts = Updates(rows, cols, np.zeros(len(rows))), np.cumsum([0, *(len(one.pairs) for one in windows)])
        hashes = pair_hashes(hash_keys(windows[0].state.spec), pairs)
        bounds = np.array([self._common_bound(window) for window in windows], np.uint64)
        of_rows, of_cols = np.zeros((2, len(windows), SIGNALS), SIGNAL)
        blocks = np.zeros((len(windows), 1), SIGNAL)

        lengths, done = np.diff(starts), 0
        self._pairs, inputs = self._pairs.ready_for(lengths), (rows, cols, hashes, starts, bounds, ages)
        while done < len(windows):
            self._sides = [side.with_room(int(lengths.max())) for side in self._sides]
            state = self._pairs, *self._sides, self._block
            done = _measure(*state, self._seconds, done, *inputs, pairs.deltas, of_rows, of_cols, blocks)
        return ReachSignals((of_rows, of_cols), blocks, pairs, starts, bounds)

    def _common_bound(self, window: Activity) -> int:
        """Return the bound of the pairs that this window and most recent ones sampled. Any other would look new."""
        if not len(window.pairs):
            return 0
        usual = sorted(self._bounds)[len(self._bounds) // 2] if self._bounds else window.bound
        self._bounds = [*self._bounds[1 - MIN_HISTORY :], window.bound]
        return min(window.bound, usual)


def block_in(pairs: Updates) -> tuple[Array, Array]:
    """Return the rows and the cols that make up σ₁ of some weighted pairs, the heaviest first."""
    (rows, i), (cols, j) = (np.unique(side, return_inverse=True) for side in (pairs.rows, pairs.cols))
    left, right = np.zeros(len(rows)), np.zeros(len(cols))
    _top_singular(_Side(i, np.arange(len(rows)), left), _Side(j, np.arange(len(cols)), right), pairs.deltas)

    def involved(indices: Array, weights: Floats) -> Array:
        shares = (weights / weights.max()).round(5)
        return indices[np.argsort(-shares, kind="stable")[: np.count_nonzero(shares >= INVOLVED)]]

    return involved(rows, left), involved(cols, right)


@compiled()
def _measure(
    pairs: RecentPairs,
    row_series: KeySeries,
    col_series: KeySeries,
    blocks: Any,
    seconds: int,
    done: int,
    rows: Array,
    cols: Array,
    hashes: Words,
    starts: Array,
    bounds: Words,
    ages: Array,
    weights: Floats,
    row_signals: Any,
    col_signals: Any,
    block_signals: Any,
) -> int:
    """Learn the windows after the first `done`, until a table of keys may lack room. Return how many are done then."""
    block, memory, longest = blocks[0], max(MEMORY // seconds, 2 * MIN_HISTORY), np.diff(starts).max()
    left, right = np.empty(len(row_series.totals)), np.empty(len(col_series.totals))
    new_rows, new_cols, new_weights = np.empty(longest, np.int64), np.empty(longest, np.int64), np.empty(longest)
    new = np.empty(longest, np.int64)
    for i, age in enumerate(ages[done:], done):
        if min(spare(row_series.table), spare(col_series.table)) < longest:
            return i
        if starts[i] == starts[i + 1]:
            continue
        block["windows"] += 1
        unit = 2.0**64 / (float(bounds[i]) + 1)  # the pairs that a sampled one stands for
        count = row_count = col_count = 0
        own = hashes[starts[i] : starts[i + 1]].view(np.int64)
        for j, seen in enumerate(recent.see(pairs, own, block["windows"]), starts[i]):
            is_new = (seen == 0) | (block["windows"] - seen > memory)
            new[count], count = j, count + int(is_new & (hashes[j] <= bounds[i]))
        for k in range(count):  # the loops are apart, so that their misses of the cache overlap
            new_rows[k], new_cols[k] = locate(row_series.table, rows[new[k]]), locate(col_series.table, cols[new[k]])
        for k in range(count):
            of_row, of_col = _usual(row_series, new_rows[k], unit), _usual(col_series, new_cols[k], unit)
            larger = max(of_row, of_col)
            row_count = keys.add(row_series, row_count, new_rows[k], unit * (of_row / larger) ** 2)
            col_count = keys.add(col_series, col_count, new_cols[k], unit * (of_col / larger) ** 2)
            weights[new[k]] = new_weights[k] = math.sqrt(unit) / larger

        if row_series.peers[0]["newcomers"]:
            of_rows = _Side(new_rows[:count], row_series.active[:row_count], left)
            top = _top_singular(
                of_rows, _Side(new_cols[:count], col_series.active[:col_count], right), new_weights[:count]
            )
            z, learned = standardise(block, top - block["level"], MIN_BLOCK_ERROR, keys.MAX_LEARNED, keys.MEMORY)
            signal = block_signals[i, 0]
            signal["z"], signal["windows"] = max(z, 0) if top > 1 else 0, block["run"]
            signal["seen"], signal["expected"] = top**2, block["level"] ** 2
            block["level"] += learned * max(1 / block["count"], 1 / MIN_HISTORY)
        now = Moment(age, age, seconds, unit, 0.0, 0.0)
        keys.learn(row_series, row_count, now, row_signals[i])
        keys.learn(col_series, col_count, now, col_signals[i])
        keys.forget(row_series, now)
        keys.forget(col_series, now)
        recent.forget(pairs, block["windows"] - memory)
    return len(ages)


@inlined
def _usual(series: KeySeries, place: int, unit: float) -> float:
    """Return the root of the most new partners that a key usually has."""
    key = series.table.records[place]
    level = key["level"] if key["count"] else series.peers[0]["level"]
    return float(level + USUAL_ERRORS * max(key["error"], keys.min_scale(series, unit)))


@compiled()
def _top_singular(rows: _Side, cols: _Side, weights: Floats) -> float:
    """Return σ₁ of some positive entries, by the power method. Its vectors are left in the sides, unscaled."""
    value = 0.0
    cols.vector[cols.distinct] = 1.0
    for _ in range(POWER_STEPS if len(weights) else 0):
        of_left = _multiply(rows, cols, weights)
        of_right = _multiply(cols, rows, weights)
        before, value = value, math.sqrt(of_right / of_left)
        if value - before <= CONVERGED * value:
            break
    return value


@compiled()
def _multiply(rows: _Side, cols: _Side, weights: Floats) -> float:
    """Set the rows' vector to the matrix times that of the cols, and return its squared length."""
    product, squares = rows.vector, 0.0
    for row in rows.distinct:
        product[np.uint64(row)] = 0.0
    for j in range(len(weights)):
        product[np.uint64(rows.places[j])] += weights[j] * cols.vector[np.uint64(cols.places[j])]
    for row in rows.distinct:
        squares += product[np.uint64(row)] ** 2
    return squares
