"""Reads entries back from a sparse sketch."""

from typing import NamedTuple

import numpy as np

from schatten_sketches.arrays import EPS, Array, Floats, Words
from schatten_sketches.compiled import compiled
from schatten_sketches.kinds import sparse
from schatten_sketches.kinds.sparse import CENTRE, HEAVY_LEVELS, HOMES, LEVELS, TABLES, Sparse
from schatten_sketches.state import State

NEARLY_WHOLE = 0.05  # how far rounding may move an index that is read from a cell
NEGLIGIBLE = 1e-12  # of a table's largest cell: what peeling leaves behind
CANDIDATE, HEAVY = 3.0, 5.0  # deviations of noise, for a bucket to be tried and for an entry to be kept
ROUNDS = 30


class RowSample(NamedTuple):
    """Entries, with the chance that each had of being found. A row's chances are nested: one coin decides them all."""

    rows: Array
    cols: Array
    values: Floats
    chances: Floats
    errors: Floats
    """The deviation of each value: 0 for those read exactly."""
    levels: Array
    """The level of an exact entry's row; −1 for the others."""
    rate: float
    """The rate at which rows were sampled whole."""
    heavy_chances: Floats
    """The chance that each entry had by its weight alone."""
    residual: Array
    """The CountSketch of all the entries, less the heavy ones."""


@compiled()
def _peel(table: Array, keys: Words, level: int, tiny: float) -> tuple[Array, Array, Floats]:
    """Remove and return every entry that can be peeled from the table.

    A false match leaves its negative behind, which is then peeled too.
    """
    cells = table.shape[1]
    most = 2 * HOMES * cells
    rows, cols, values, found, before = np.empty(most, np.int64), np.empty(most, np.int64), np.empty(most), 0, -1
    while before < found:
        before = found
        for which in range(HOMES):
            for at in range(cells):
                weight = table[which, at, 0]
                if abs(weight) <= tiny or found == most:
                    continue
                r, c = table[which, at, 1] / weight, table[which, at, 2] / weight
                if max(abs(r), abs(c)) > CENTRE or max(abs(r - np.rint(r)), abs(c - np.rint(c))) > NEARLY_WHOLE:
                    continue
                row, col = int(np.rint(r)) + CENTRE, int(np.rint(c)) + CENTRE
                word = sparse.entry_word(keys, row, col)
                if sparse.home(word, which, cells) == at and sparse.level_of(keys, row) == level:
                    sparse.add_to_cells(table, word, row, col, -weight)
                    rows[found], cols[found], values[found] = row, col, weight / sparse.multiplier(word)
                    found += 1
    return rows[:found], cols[:found], values[:found]


@compiled()
def _readings(tables: Array, keys: Words, position: int) -> Floats:
    readings = np.empty(TABLES)
    for x in range(TABLES):
        readings[x] = tables[x, sparse.codeword(position, x, tables.shape[1])] * sparse.sign_of(keys, position, x)
    return readings


@compiled()
def _settle(tables: Array, keys: Words, position: int, least: float) -> float:
    """Subtract the median of a position's buckets from the tables and return it; or 0 unless all reach `least`."""
    if abs(tables[-1, sparse.codeword(position, TABLES - 1, tables.shape[1])]) < least:
        return 0.0
    readings = _readings(tables, keys, position)
    if least > 0 and readings.min() < least and readings.max() > -least:
        return 0.0
    readings.sort()
    value = (readings[TABLES // 2 - 1] + readings[TABLES // 2]) / 2
    _restore(tables, keys, position, -value)
    return value


@compiled()
def _find_heavy(tables: Array, keys: Words, tops: Array, least: float) -> tuple[Array, Floats]:
    """Remove and return the heavy entries, by trying every triple of the first three tables' top buckets."""
    prime, positions, values = tables.shape[1], [0][:0], [0.0][:0]
    loud, thrice = np.abs(np.concatenate((tables[3], tables[3]))) >= least, (3 * tops[2] % prime).astype(np.uint32)
    for a in tops[0]:
        for b in tops[1]:
            base = np.uint32((a - 3 * b) % prime)  # the fourth bucket is a − 3b + 3c
            for i in range(len(thrice)):
                if loud[base + thrice[i]]:
                    c = tops[2, i]
                    position = a + (b - a) % prime * prime + (c - 2 * b + a) % prime * prime**2
                    value = _settle(tables, keys, position, least)
                    if value != 0:
                        positions.append(position)
                        values.append(value)
    return np.array(positions), np.array(values)


def _heavy_entries(tables: Array, keys: Words, tiny: float) -> dict[int, float]:
    """Take the heavy entries out of the tables, and return their values by position."""
    found: dict[int, float] = {}
    tried = int(tables.shape[1] ** 0.5)  # few enough that chance makes under one false codeword
    for _ in range(ROUNDS):
        sizes = np.abs(tables[:3])
        tops = np.argpartition(-sizes, tried, axis=1)[:, :tried]
        quiet = np.partition(sizes[0], -tried)[:-tried]
        least = max(CANDIDATE * _root_mean_square(quiet), quiet.max() / 2, tiny)
        positions, values = _find_heavy(tables, keys, tops, least) if sizes.max() > least else ((), ())
        for position, value in zip(positions, values, strict=True):
            found[int(position)] = found.get(int(position), 0.0) + value
        for position in found:  # each estimate is more accurate once the others are removed
            found[position] += _settle(tables, keys, position, 0.0)
        if max(map(abs, values), default=0) <= HEAVY * _root_mean_square(tables):
            break
    noise = _root_mean_square(tables)
    threshold = max(HEAVY * noise, float(np.median(np.abs(tables).max(axis=1))), tiny)
    for position in [position for position, value in found.items() if abs(value) <= threshold]:
        _restore(tables, keys, position, found.pop(position))
    return found


@compiled()
def _restore(tables: Array, keys: Words, position: int, value: float) -> None:
    for x in range(TABLES):
        tables[x, sparse.codeword(position, x, tables.shape[1])] += value * sparse.sign_of(keys, position, x)


def _root_mean_square(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _uniform_sample(cells: Array, keys: Words, floor: float) -> tuple[dict[tuple[int, int], tuple[float, int]], float]:
    """Return the entries of the levels that peel completely, from the sparsest down, and the share of rows in them."""
    entries: dict[tuple[int, int], tuple[float, int]] = {}
    for level in reversed(range(LEVELS)):
        table = cells[level]
        tiny = 64 * floor + NEGLIGIBLE * np.abs(table[..., 0]).max()
        found = _peel(table, keys, level, tiny)
        if (np.abs(table) > 1e3 * tiny * np.array([1, CENTRE, CENTRE])).any():
            return entries, 0.5 ** (level + 1) * (level + 1 < LEVELS)
        for row, col, value in zip(*(column.tolist() for column in found), strict=True):
            total = entries.pop((row, col), (0.0,))[0] + value
            if abs(total) > tiny:
                entries[row, col] = total, level
    return entries, 1.0


def recover(state: State, unit: float) -> RowSample:
    """Read entries back from a sketch, in units of `unit`, a power of two."""
    kind = Sparse(state.spec)
    cells, heavy = kind.parts(state.values / unit)
    floor = max(state.floor, EPS * state.mass * (state.mass > 2**20)) / unit  # w·row rounds sooner than w
    exact, rate = _uniform_sample(cells, kind.keys, floor)
    span, residual = kind.span, heavy[0]

    found: dict[int, tuple[float, float, float]] = {}  # position → value, chance, error
    for tables, level in reversed(list(zip(heavy, HEAVY_LEVELS, strict=True))):
        if 0.5**level > rate:
            entries = _heavy_entries(tables, kind.keys, floor + NEGLIGIBLE)
            error = _root_mean_square(tables) / 2  # of a median of six
            for position, value in entries.items():
                value, _, known = found.get(position, (value, 0, error))  # the sparser table reads it better
                found[position] = value, 0.5**level, known

    records, cols = [], {col % span: col for _, col in exact}
    for (row, col), (value, level) in exact.items():
        chance = found.pop(row % span * span + col % span, (0, 0.0, 0))[1]
        records.append((row, col, value, max(chance, rate), 0.0, level, chance))
    for position, (value, chance, error) in found.items():  # in rows outside the uniform sample
        row, col = divmod(position, span)
        records.append((~row, cols.get(col, ~col), value, chance, error, -1, chance))
    rows, columns, values, chances, errors, levels, heavy_chances = np.array(records).reshape(-1, 7).T
    return RowSample(
        rows.astype(int), columns.astype(int), values, chances, errors, levels, rate, heavy_chances, residual
    )
