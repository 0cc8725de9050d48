"""From an estimator's singular vectors to lists of keys."""

from typing import NamedTuple

import numpy as np

from schatten_sketches.answer import WIDE, Answer, SingularVector, WeightedKeys
from schatten_sketches.arrays import Array, Floats
from schatten_sketches.state import State

ZERO = 1e-7  # a weight under this is the solver's error
MOST = 0.5  # of a vector's squared length. Keys from a sketch that account for less get a note
TIED = 1e-10  # values that differ by less than this share of the largest

UNRESOLVED = (
    "This value does not stand out of the sketch's noise, so no key can be named; a larger size may resolve it."
)
NO_SAMPLE = "The sketch came without its keys: a file keeps them only with detail=keys."
NO_EVIDENCE = (
    "No sampled key explains this vector: its keys are too many for this size, or were too light to be sampled."
)
FEW_KEYS = (
    "Only these keys stand out of the sketch's noise. The rest of the vector is spread over keys that are too light to "
    "name: a larger size names more, and a matrix that is held exactly names all."
)
NAMELESS = "Some names are not known: heavier keys took their room, or they came in a file without detail=keys."


class Weights(NamedTuple):
    """Some entries of a unit vector."""

    indices: Array
    values: Floats
    errors: Floats | None = None
    """How far each may be off, if they come from a sketch."""


NO_WEIGHTS = Weights(np.empty(0, np.int64), np.empty(0))


class Pair(NamedTuple):
    """A left singular vector and its right one."""

    rows: Weights = NO_WEIGHTS
    cols: Weights = NO_WEIGHTS


class Found(NamedTuple):
    value: float
    pair: Pair


def is_resolved(value: Answer) -> bool:
    return value.lower > 0 and value.upper <= WIDE * value.lower


def listed(value: Answer, pair: Pair, limit: int, state: State) -> SingularVector:
    if not is_resolved(value):
        return SingularVector(value, [], [], UNRESOLVED if value.upper else None)
    sides = [_heaviest(side, limit) for side in pair]
    weights = np.concatenate([side.values for side in sides])
    if not len(weights):
        return SingularVector(value, [], [], NO_EVIDENCE if state.entries or any(state.keys) else NO_SAMPLE)

    def keyed(axis: int, side: Weights) -> WeightedKeys:
        keys = state.keys_of(axis, side.indices)
        return list(zip(keys, (np.sign(weights[0]) * side.values).tolist(), strict=True))

    rows, cols = keyed(0, sides[0]), keyed(1, sides[1])
    errors = [float(side.errors.max(initial=0)) for side in sides if side.errors is not None]
    is_short = any(
        one.errors is not None and len(one.values) < limit and one.values @ one.values < MOST for one in sides
    )
    notes = [FEW_KEYS] * is_short + [NAMELESS] * any(key is None for key, _ in rows + cols)
    return SingularVector(value, rows, cols, " ".join(notes) or None, max(errors, default=0.0))


def _heaviest(side: Weights, limit: int) -> Weights:
    """Return up to `limit` weights, the largest first. Those that differ only by rounding are ordered by index."""
    sizes = np.rint(1e10 * np.abs(side.values))
    least = np.partition(sizes, -limit)[-limit] if len(sizes) > limit else 0
    (kept,) = (sizes >= max(least, 1e10 * ZERO)).nonzero()
    kept = kept[np.lexsort((side.indices[kept], -sizes[kept]))[:limit]]
    return Weights(side.indices[kept], side.values[kept], None if side.errors is None else side.errors[kept])


def untangle(left: Floats, values: Floats, right: Floats, count: int) -> None:
    """Rotate the first `count` vectors in place, so that those of a repeated value keep separate blocks apart.

    A repeated value has many bases. A reflection gathers into one column all the weight that the tied columns have in
    their heaviest row.
    """
    for j in range(min(count, len(values))):
        end = int(np.count_nonzero(values >= values[j] - TIED * values[0]))
        if end > j + 1 and values[j] > TIED * values[0]:
            mirror = left[np.round(np.square(left[:, j:end]).sum(axis=1), 10).argmax(), j:end].copy()
            mirror[0] += np.copysign(np.linalg.norm(mirror), mirror[0])
            for side in (left, right):
                side[:, j:end] -= np.outer(side[:, j:end] @ mirror, 2 * mirror / (mirror @ mirror))
