"""tr (AAᵀ)^q is a sum over closed walks row → column → row → …, of the product of the entries passed.

Over a sample, each walk is divided by the chance that all its entries were found (Horvitz–Thompson).
"""

from typing import NamedTuple

import numpy as np

from schatten_sketches.arrays import Array, Floats
from schatten_sketches.compiled import compiled

MAX_STEPS = 2e8  # about a second


class Graph(NamedTuple):
    """Entries sorted by row. Entries of one row are found together, so the least of their chances is that of all."""

    rows: Array
    cols: Array
    values: Floats
    chances: Floats
    opens: Array
    """Whether a walk may start from this entry's row."""
    passes: Array
    """Whether it may go through it."""


def closed_walks(graph: Graph, visits: int) -> tuple[float, Floats] | None:
    """Return the sum over closed walks through `visits` rows, and each row's share of its deviation.

    Return None if the walks are too many.
    """
    rows, cols = (np.unique(labels, return_inverse=True)[1] for labels in graph[:2])
    order = np.argsort(rows, kind="stable")
    columns: list[Array] = [rows, cols, *graph[2:]]
    rows, cols, values, chances, opens, passes = (column[order] for column in columns)
    if not len(rows):
        return 0.0, np.zeros(1)
    paths, work = opens.astype(float), 0.0
    for _ in range(visits - 1):
        paths = np.bincount(rows, paths)[rows]
        paths = np.bincount(cols, paths)[cols] * passes
        work += float(paths @ np.bincount(rows)[rows])
    if work > MAX_STEPS:
        return None
    by_col = np.flatnonzero(passes)[np.argsort(cols[passes], kind="stable")]
    row_starts = np.searchsorted(rows, np.arange(rows[-1] + 2))
    col_starts = np.searchsorted(cols[by_col], np.arange(cols.max() + 2))
    total, shares = _walk(rows, cols, values, chances, opens, row_starts, by_col, col_starts, visits)
    return total, np.sort(np.abs(shares))


@compiled()
def _walk(
    rows: Array, cols: Array, values: Floats, chances: Floats, opens: Array, row_starts: Array, by_col: Array,
    col_starts: Array, visits: int,
) -> tuple[float, Floats]:  # fmt: skip
    """Enumerate the walks depth first. Visit v comes into its row by entry path[2v] and leaves by path[2v + 1].

    A row's share is the sum of the walks that would go if it were not sampled, scaled for its variance.
    """
    total, shares = 0.0, np.zeros(len(row_starts) - 1)
    path, cursor, end = np.empty(2 * visits, np.int64), np.empty(2 * visits, np.int64), np.empty(2 * visits, np.int64)
    least = np.empty(visits)
    for first in np.flatnonzero(opens):
        path[0], depth = first, 1
        cursor[1], end[1] = row_starts[rows[first]], row_starts[rows[first] + 1]
        while depth:
            if cursor[depth] == end[depth]:
                depth -= 1
                continue
            entry = path[depth] = cursor[depth] if depth % 2 else by_col[cursor[depth]]
            cursor[depth] += 1
            if depth < 2 * visits - 1:
                starts, line = (col_starts, cols[entry]) if depth % 2 else (row_starts, rows[entry])
                depth += 1
                cursor[depth], end[depth] = starts[line], starts[line + 1]
            elif cols[entry] == cols[first]:
                weight = 1.0
                for v in range(visits):
                    weight *= values[path[2 * v]] * values[path[2 * v + 1]]
                    least[v], earliest = 1.0, 0
                    while rows[path[2 * earliest]] != rows[path[2 * v]]:
                        earliest += 1
                    least[earliest] = min(least[earliest], chances[path[2 * v]], chances[path[2 * v + 1]])
                for v in range(visits):
                    weight /= least[v]
                total += weight
                for v in range(visits):
                    shares[rows[path[2 * v]]] += weight * np.sqrt(1 - least[v])
    return total, shares
