"""Prepares a matrix's entries for a solver, so that no huge delta, present or cancelled, hides the others.

An *outlier* is an entry that is larger than all the ordinary ones together by a factor of about GAP or more.
"""

import math
from typing import NamedTuple

import numpy as np

from schatten_sketches.arrays import EPS, Array, Floats
from schatten_sketches.batch import Updates
from schatten_sketches.estimators.hidden import Hidden
from schatten_sketches.state import State
from schatten_sketches.state.cell_errors import KEPT, values_at
from schatten_sketches.state.grain import RESIDUE

MARGIN = 8  # of the floor over the errors, since it also stands for the solver's own rounding
NATURAL = 64 * EPS  # of the entries' total magnitude: a floor that fractions have even where nothing cancels
GAP = 2.0**26  # an outlier over the Frobenius norm of the rest. Their coupling is then 2^−52 of the outlier
MIN_OUTLIER = 2.0**20  # a value 2^26 below a smaller number is more likely the sender's rounding error
MAX_OUTLIERS = 4 * KEPT
CONDITION = 16  # by which the outliers' smallest singular value may fall short of the gap


class Held(NamedTuple):
    entries: Updates
    """Rounding residues have been removed, and the outliers are in blocks of their own."""
    floor: float
    """Ordinary rounding has moved no singular value by more than this."""
    ceiling: float = math.inf
    """No singular value is larger, apart from those of the outliers. It is infinite if there are none."""
    hidden: Hidden | None = None
    """Bounds on the errors that `floor` does not cover."""


class _Split(NamedTuple):
    """A matrix [[W, R], [C, B]], with the outliers in W, taken as the direct sum of W and B."""

    outliers: Updates
    entries: Updates
    ceiling: float = math.inf
    coupling: float = 0.0
    """‖C‖ ‖R‖ / σ_min(W), which bounds how far B lies from the Schur complement."""
    unmatched: int = 0
    """The rows and columns of W beyond its rank. Through each, R or C may add one singular value."""
    left_out: float = 0.0
    """A bound on the sum of those values."""


def held_in(state: State) -> Held:
    """Return the entries of a state that has its cells, with bounds on their rounding errors."""
    entries, residues = state.entries_and_residues()
    split = _split(entries) if state.updates else _Split(entries[:0], entries)  # a QR factor has no deltas
    if not (state.rounding or len(split.outliers)):
        return Held(entries, 0.0)
    errors = state.errors.with_errors(residues, np.abs(residues.deltas, dtype=float)).pruned()
    outliers = np.abs(values_at(errors.listed, split.outliers))
    share = MARGIN * float((errors.listed.deltas[outliers > 0] / outliers[outliers > 0]).max(initial=0))

    sizes = np.abs(split.entries.deltas, dtype=float)
    sizes = sizes[sizes <= split.ceiling]
    natural, harmless = NATURAL * float(sizes.sum()), RESIDUE * state.typical
    is_rest_ordinary = MARGIN * errors.rest <= max(natural, harmless)
    floor = MARGIN * errors.rest if is_rest_ordinary else 0.0
    most_floor = max(natural, 2 * floor, min(harmless, float(sizes.min(initial=math.inf)) / 4))
    listed = np.sort(errors.listed.deltas[outliers == 0])
    is_ordinary = floor + MARGIN * np.cumsum(listed) <= most_floor
    floor += MARGIN * float(listed[is_ordinary].sum()) + 2 * split.coupling

    large_errors = listed[~is_ordinary]
    error = float(large_errors.sum()) + (0.0 if is_rest_ordinary else errors.rest)
    count = len(large_errors) + split.unmatched if is_rest_ordinary else state.most_rank
    most = error + split.left_out
    hidden = Hidden(count, most, most, most, error, share, is_local=True) if count or share else None
    return Held(split.entries, floor, split.ceiling, hidden)


def _split(entries: Updates) -> _Split:
    """Separate as many outliers as possible. They, and all their singular values, must lie above a gap."""
    sizes = np.abs(entries.deltas, dtype=float)
    if len(sizes) > 1 and sizes.max() >= max(GAP * sizes.min(), MIN_OUTLIER):
        count = min(MAX_OUTLIERS + 1, len(sizes))
        largest = np.sort(np.partition(sizes, -count)[-count:])
        for least in largest[1:][largest[1:] >= np.maximum(GAP * largest[:-1], MIN_OUTLIER)]:
            split = _split_at(entries, sizes >= least)
            if split:
                return split
    return _Split(entries[:0], entries)


def _split_at(entries: Updates, is_outlier: Array) -> _Split | None:
    from schatten_sketches.estimators.entries import dense
    from schatten_sketches.estimators.entries.blocks import Blocks, compacted

    outliers, ceiling = entries[is_outlier], _norm(entries.deltas[~is_outlier])
    matrix = compacted(outliers).matrix
    blocks = Blocks(matrix)
    values = dense.solve(blocks, np.ones(blocks.count, bool)).lower
    if CONDITION * values[-1] < GAP * ceiling:
        return None
    in_rows, in_cols = np.isin(entries.rows, outliers.rows), np.isin(entries.cols, outliers.cols)
    beside, below = _norm(entries.deltas[in_rows & ~in_cols]), _norm(entries.deltas[in_cols & ~in_rows])
    spare_rows, spare_cols = (length - len(values) for length in matrix.shape)
    unmatched = spare_rows * (beside > 0) + spare_cols * (below > 0)
    left_out = math.sqrt(spare_rows) * beside + math.sqrt(spare_cols) * below
    coupling = beside * (below / float(values[-1]))
    return _Split(outliers, entries[in_rows == in_cols], 2 * ceiling, coupling, unmatched, left_out)


def _norm(values: Floats) -> float:
    return float(np.hypot.reduce(values.astype(float), initial=0))
