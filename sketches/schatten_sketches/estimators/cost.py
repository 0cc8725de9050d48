"""Rough estimates of how long an answer takes, from the state's size. The service uses them to choose where to run it.

They are seconds on one core, and are good to a factor of about five.
"""

import math

import numpy as np

from schatten_sketches.batch import Updates
from schatten_sketches.estimators.entries import dense
from schatten_sketches.estimators.entries.blocks import Blocks, compacted, folded
from schatten_sketches.estimators.factors import require_exact
from schatten_sketches.questions import (
    KyFan,
    Query,
    Question,
    Schatten,
    SingularValues,
    SingularVectors,
    StableRank,
    Svd,
)
from schatten_sketches.state import State, state_bytes

READ_SECONDS = 1e-9  # to read a byte of a state, check it and add it up
FIT_SECONDS = 0.025  # to fit a spectrum to a sketch's singular values
RECOVERY_SECONDS = 3e-7  # for each number in a sketch of kind "sparse"
SORT_SECONDS, LANCZOS_SECONDS = 1e-7, 2e-6  # for each entry: to find the Frobenius norm, and to find σ₁
ITERATION_SECONDS = 0.025  # at least, since an iteration on even a few thousand entries may converge slowly
PRODUCT_SECONDS = 1e-8  # for each term of a sparse product
FEW_ENTRIES = 500  # any question on so few takes a few milliseconds
MAX_INSPECTED = 100_000  # entries. Finding the blocks of more would itself take long


def query_seconds(query: Query, state: State) -> float:
    entries = state.entries
    if isinstance(query.question, Svd):
        return _svd_seconds(query.question.k, state)
    if entries is None or query.method:
        return _sketch_seconds(query, state)
    seconds = _entries_seconds(query.question, entries)
    if state.spec.traits.semidefinite:  # entries that turn out not to be so are judged by their sketch
        seconds += _sketch_seconds(query, state)
    return seconds


def figures_seconds(state: State) -> float:
    """Return the cost of a window's figures, of which σ₁ takes longest."""
    return query_seconds(Query(Schatten(math.inf)), state)


def distance_seconds(one: State, other: State) -> float:
    """Return the cost of a distance, which takes up to seven decompositions of the two Gram matrices' size."""
    width = one.spec.sides[-1].size
    return 7 * _decomposition_seconds(width, width)


def _svd_seconds(k: int, state: State) -> float:
    """Return the cost of the factors. A matrix that cannot give them is refused here, before it waits for a process."""
    require_exact(state, k)
    if state.entries is None:
        longest = max(side.size for side in state.spec.sides[state.spec.traits.takes_rows :])
        return 10 * _decomposition_seconds(longest, longest)
    count = len(state.entries)
    return SORT_SECONDS * count if count <= FEW_ENTRIES else 1.0 + LANCZOS_SECONDS * count * k


def _sketch_seconds(query: Query, state: State) -> float:
    spec = state.spec
    seconds = READ_SECONDS * state_bytes(spec)
    if spec.kind == "sparse":
        return RECOVERY_SECONDS * state_bytes(spec) / 8
    if spec.kind == "general" and query.question == Schatten(2) and not query.method:
        return seconds
    decompositions = 3 if isinstance(query.question, SingularVectors) or query.method == "cycles" else 1
    short, long = sorted((spec.sides[0].size, spec.sides[-1].size))
    return seconds + FIT_SECONDS + decompositions * _decomposition_seconds(short, long)


def _entries_seconds(question: Question, entries: Updates) -> float:
    count = len(entries)
    if count <= FEW_ENTRIES or question == Schatten(2):
        return SORT_SECONDS * count
    return ITERATION_SECONDS + _solver_seconds(question, entries)


def _solver_seconds(question: Question, entries: Updates) -> float:
    count = len(entries)
    if question in (Schatten(math.inf), StableRank()):
        return LANCZOS_SECONDS * count

    per_row, per_col = (np.unique(side, return_counts=True)[1] for side in (entries.rows, entries.cols))
    short = min(len(per_row), len(per_col))
    all_values = LANCZOS_SECONDS * count + _decomposition_seconds(short, short)
    if isinstance(question, KyFan | SingularValues | SingularVectors):
        return min(all_values, LANCZOS_SECONDS * count * (1 + question.k / 10))
    if question == Schatten(4):
        terms = np.square(max(per_row, per_col, key=len), dtype=float).sum()
        return min(all_values, LANCZOS_SECONDS * count + PRODUCT_SECONDS * terms)
    if short <= FEW_ENTRIES or count > MAX_INSPECTED:
        return all_values
    blocks = Blocks(folded(compacted(entries).matrix))
    return LANCZOS_SECONDS * count + float(dense.costs(blocks).sum())


def _decomposition_seconds(short: int, long: int) -> float:
    """Return the cost of a dense matrix's singular values, by way of its Gram matrix."""
    return 1.2e-10 * short**2 * long
