"""A matrix's entries, made ready for a solver so that no huge delta, present or taken back, hides the others."""

import math
from typing import NamedTuple

import numpy as np

from schatten_sketches.arrays import EPS, Array, Floats
from schatten_sketches.batch import Updates
from schatten_sketches.estimators.hidden import Hidden
from schatten_sketches.state import State
from schatten_sketches.state.cell_errors import KEPT, values_at
from schatten_sketches.state.grain import CRUMB

MARGIN = 8  # of the floor over the errors, since it also stands for the solver's own rounding
NATURAL = 64 * EPS  # of the entries' total magnitude: a floor that fractions have even where nothing cancels
GAP = 2.0**26  # between a giant and the Frobenius norm of the rest. Their coupling is then 2^−52 of the giant
LEAST_GIANT = 2.0**20  # what lies 2^26 below a smaller number is more likely left over from its sender's arithmetic
MOST_GIANTS = 4 * KEPT
CONDITION = 16  # by which the giants' smallest singular value may fall short of the gap


class Held(NamedTuple):
    entries: Updates
    """They have no crumbs, and *giants*, which dwarf all the others, are in blocks of their own."""
    floor: float
    """Ordinary rounding has moved no singular value by more than this."""
    ceiling: float = math.inf
    """No singular value is larger, apart from those of the giants. It is infinite if there are none."""
    hidden: Hidden | None = None
    """What the floor leaves out."""


class _Split(NamedTuple):
    """A matrix [[W, R], [C, B]], with the giants in W, taken as the direct sum of W and B."""

    giants: Updates
    entries: Updates
    ceiling: float = math.inf
    coupling: float = 0.0
    """‖C‖ ‖R‖ / σ_min(W), which bounds how far B lies from the Schur complement."""
    unmatched: int = 0
    """The rows and columns of W beyond its rank. Through each, R or C may add one singular value."""
    left_out: float = 0.0
    """A bound on the sum of those values."""


def held_in(state: State) -> Held:
    """The state must have its cells."""
    entries, crumbs = state.entries_and_crumbs()
    split = _split(entries) if state.updates else _Split(entries[:0], entries)  # a QR factor has no deltas
    if not (state.rounding or len(split.giants)):
        return Held(entries, 0.0)
    errors = state.errors.with_errors(crumbs, np.abs(crumbs.deltas, dtype=float)).pruned()
    giants = np.abs(values_at(errors.listed, split.giants))
    share = MARGIN * float((errors.listed.deltas[giants > 0] / giants[giants > 0]).max(initial=0))

    sizes = np.abs(split.entries.deltas, dtype=float)
    sizes = sizes[sizes <= split.ceiling]
    natural, harmless = NATURAL * float(sizes.sum()), CRUMB * state.typical
    is_rest_ordinary = MARGIN * errors.rest <= max(natural, harmless)
    floor = MARGIN * errors.rest if is_rest_ordinary else 0.0
    most_floor = max(natural, 2 * floor, min(harmless, float(sizes.min(initial=math.inf)) / 4))
    listed = np.sort(errors.listed.deltas[giants == 0])
    is_ordinary = floor + MARGIN * np.cumsum(listed) <= most_floor
    floor += MARGIN * float(listed[is_ordinary].sum()) + 2 * split.coupling

    wild = listed[~is_ordinary]
    error = float(wild.sum()) + (0.0 if is_rest_ordinary else errors.rest)
    count = len(wild) + split.unmatched if is_rest_ordinary else state.most_rank
    most = error + split.left_out
    hidden = Hidden(count, most, most, most, error, share, is_local=True) if count or share else None
    return Held(split.entries, floor, split.ceiling, hidden)


def _split(entries: Updates) -> _Split:
    """Set apart as many giants as can be: they must stand above a gap, and so must all their singular values."""
    sizes = np.abs(entries.deltas, dtype=float)
    if len(sizes) > 1 and sizes.max() >= max(GAP * sizes.min(), LEAST_GIANT):
        count = min(MOST_GIANTS + 1, len(sizes))
        largest = np.sort(np.partition(sizes, -count)[-count:])
        for least in largest[1:][largest[1:] >= np.maximum(GAP * largest[:-1], LEAST_GIANT)]:
            if split := _split_at(entries, sizes >= least):
                return split
    return _Split(entries[:0], entries)


def _split_at(entries: Updates, is_giant: Array) -> _Split | None:
    from schatten_sketches.estimators.entries import dense
    from schatten_sketches.estimators.entries.blocks import Blocks, compacted

    giants, ceiling = entries[is_giant], _norm(entries.deltas[~is_giant])
    blocks = Blocks(matrix := compacted(giants.rows, giants.cols, giants.deltas.astype(float)))
    values = dense.solve(blocks, np.ones(blocks.count, bool)).lower
    if CONDITION * values[-1] < GAP * ceiling:
        return None
    in_rows, in_cols = np.isin(entries.rows, giants.rows), np.isin(entries.cols, giants.cols)
    beside, below = _norm(entries.deltas[in_rows & ~in_cols]), _norm(entries.deltas[in_cols & ~in_rows])
    spare_rows, spare_cols = (length - len(values) for length in matrix.shape)
    unmatched = spare_rows * (beside > 0) + spare_cols * (below > 0)
    left_out = math.sqrt(spare_rows) * beside + math.sqrt(spare_cols) * below
    coupling = beside * (below / float(values[-1]))
    return _Split(giants, entries[in_rows == in_cols], 2 * ceiling, coupling, unmatched, left_out)


def _norm(values: Floats) -> float:
    return float(np.hypot.reduce(values.astype(float), initial=0))
