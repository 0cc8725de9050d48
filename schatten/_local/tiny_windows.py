"""Windows with few updates. They are summed and measured many at a time, so that Python's cost is shared."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby, pairwise
from typing import Any

import numpy as np

from schatten_sketches.answer import Answer, WeightedKeys
from schatten_sketches.arrays import Array
from schatten_sketches.batch import Batch, Updates
from schatten_sketches.estimators.entries import tiny
from schatten_sketches.questions import DEFAULT_CONFIDENCE
from schatten_sketches.spec import Spec
from schatten_sketches.state import LOCAL_LIMIT, State
from schatten_sketches.state.entries import Entries
from schatten_sketches.state.grain import Grain
from schatten_sketches.timeline.figures import Figures

MAX_UPDATES = 256  # of a window
MAX_DELTA = 2**24  # far below the size at which a delta would need the estimators' care


def are_plain(batch: Batch, spec: Spec) -> bool:
    """Say whether a batch's windows may be summed here: each update is one entry, and no sum leaves a residue."""
    if not isinstance(batch, Updates) or spec.kind != "general" or spec.symmetric:
        return False
    is_moderate = np.abs(batch.deltas, dtype=float).max() <= MAX_DELTA
    return bool(
        is_moderate and ((batch.deltas == np.floor(batch.deltas)).all() or (batch.deltas >= 1 / MAX_DELTA).all())
    )


def states_of(updates: Updates, numbers: Array, spec: Spec, limit: int) -> Iterator[tuple[int, State]]:
    """Yield the sum of each window. The updates are plain and in the order of their windows' numbers.

    The states share one set of names.
    """
    names = State.zero(spec, LOCAL_LIMIT)
    names.absorb(replace(updates, deltas=np.ones(len(updates))))
    names = names.at_rest()

    order = np.lexsort((updates.cols, updates.rows, numbers))
    rows, cols, deltas = updates.rows[order], updates.cols[order], updates.deltas[order].astype(float)
    is_new_window = np.r_[True, numbers[1:] != numbers[:-1]]
    cells = np.flatnonzero(is_new_window | np.r_[True, (rows[1:] != rows[:-1]) | (cols[1:] != cols[:-1])])
    sums = np.add.reduceat(deltas, cells)
    cells, sums = cells[sums != 0], sums[sums != 0]
    rows, cols = rows[cells].astype(np.int64), cols[cells].astype(np.int64)

    starts = np.flatnonzero(is_new_window)
    counts, masses = np.diff(starts, append=len(numbers)).tolist(), np.add.reduceat(np.abs(deltas), starts).tolist()
    spans = pairwise([*np.searchsorted(cells, starts).tolist(), len(cells)])
    for number, count, mass, (start, end) in zip(numbers[starts].tolist(), counts, masses, spans, strict=True):
        entries = Entries(Updates(rows[start:end], cols[start:end], sums[start:end]))
        grain = Grain.of_whole_numbers(count)
        yield number, State(spec, entries, limit, count, mass, sample=names.sample, is_window=True, grain=grain)


def can_measure(state: State) -> bool:
    is_plain = state.spec.kind == "general" and not state.rounding and state.mass <= MAX_UPDATES * MAX_DELTA
    return is_plain and isinstance(state.form, Entries) and 0 < len(state.form) <= tiny.MAX_ENTRIES


def measured(states: Sequence[State], keys: int) -> Iterator[tuple[Figures, dict[str, Any]]]:
    """Yield each state's figures, and the heaviest rows and cols of its first singular vector."""
    if not states:
        return
    found = tiny.solve([state.form.listed() for state in states], keys)  # type: ignore[union-attr]
    sides = _keyed(states, 0, found.rows), _keyed(states, 1, found.cols)
    for state, frobenius, top, rows, cols in zip(
        states, found.frobenius.tolist(), found.top.tolist(), *sides, strict=True
    ):
        answers = (Answer(norm, norm, norm, DEFAULT_CONFIDENCE, "exact") for norm in (frobenius, top))
        yield Figures(state.updates, *answers), {"rows": rows, "cols": cols}


def _keyed(states: Sequence[State], axis: int, heaviest: tiny.Heaviest) -> list[WeightedKeys]:
    """Look up the names of all the states that share theirs at once."""
    bounds, keys = [0, *heaviest.ends.tolist()], list[Any]()
    for _, group in groupby(range(len(states)), key=lambda i: id(states[i].sample)):
        places = list(group)
        keys += states[places[0]].keys_of(axis, heaviest.indices[bounds[places[0]] : bounds[places[-1] + 1]])
    weighted = list(zip(keys, heaviest.weights.tolist(), strict=True))
    return [weighted[start:end] for start, end in pairwise(bounds)]
