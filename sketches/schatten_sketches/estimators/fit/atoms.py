"""From weights on a grid, which may be fractional, to a spectrum with whole counts."""

import numpy as np

from schatten_sketches.arrays import Array, Floats
from schatten_sketches.compiled import compiled


@compiled()
def in_whole_counts(
    grid: Floats, weights: Floats, segments: Array, known: Floats, paired: bool
) -> tuple[Floats, Floats]:
    """Return the values and whole counts that stand for the weights.

    Each segment's weights are laid end to end, largest value first, and the values are averaged over each unit.
    That keeps Σ d. The first segments have the `known` counts. If `paired`, two neighbours on the grid stand for one
    value between them, as they do in a fit of a few atoms.
    """
    values, counts, found = np.empty(2 * len(grid) + 2), np.empty(2 * len(grid) + 2), 0
    start = 0
    while start < len(grid):
        end, total = start, 0.0
        while end < len(grid) and segments[end] == segments[start]:
            total += weights[end]
            end += 1
        scale = known[segments[start]] / total if segments[start] < len(known) and total > 0 else 1.0
        filled = energy = 0.0  # of the unit that is open
        first, i = found, start
        while i < end:
            weight, value = weights[i], grid[i]
            if paired and weight > 0 and i + 1 < end and weights[i + 1] > 0:
                i += 1
                value = (weight * value + weights[i] * grid[i]) / (weight + weights[i])
                weight += weights[i]
            weight *= scale
            i += 1
            if filled > 0 and filled + weight >= 1:
                values[found], counts[found] = energy + (1 - filled) * value, 1.0
                found, weight, filled, energy = found + 1, weight - (1 - filled), 0.0, 0.0
            if weight >= 1:
                values[found], counts[found] = value, np.floor(weight)
                found, weight = found + 1, weight - np.floor(weight)
            filled, energy = filled + weight, energy + weight * value
        if filled >= 0.5 or (found == first and filled > 0):
            values[found], counts[found] = energy, 1.0
            found += 1
        start = end
    return values[:found].copy(), counts[:found].copy()
