"""What a sketch's own eigenvalues prove about the rank, with no fit."""

import math

import numpy as np
from scipy.special import pdtrik

from schatten_sketches.arrays import Floats
from schatten_sketches.estimators.fit.occupancy import Count
from schatten_sketches.estimators.quantiles import deviations
from schatten_sketches.spec import Side


def reach(side: Side) -> int:
    """Return the largest rank that hashing this side keeps, chance collisions aside.

    Lone entries are the worst case. Their columns of S are the edges of a random hypergraph, and stay independent up
    to 0.92 k with three blocks and 0.97 k with four, less a margin of order √k. With two blocks the edges close
    cycles from 0.5 k, and with one they collide from the start.
    """
    k = side.size
    return max(int(min(0.85 * k, k - 4 * math.sqrt(k))), 0) if side.blocks > 2 else k * side.blocks // 8


def is_low(rank: int, sides: list[Side]) -> bool:
    return all(rank <= reach(side) for side in sides)


def expected_loss(rank: int, sides: list[Side]) -> float:
    """Return the mean number of pairs of lone entries whose columns of S are equal up to sign.

    Each costs one in rank.
    """
    return sum((1 + rank) ** 2 / (2 * side.width) ** side.blocks for side in sides) * 1.5  # longer cycles add less


def rank_bounds(lam: Floats, threshold: float, sides: list[Side], live: Count, confidence: float) -> tuple[int, float]:
    """Bound the count of squared singular values d above the threshold, from the sketch's non-zero ones, λ.

    On a subspace of dimension n, hashing to k changes lengths by factors within 1 ± √(n/k) (Li, Nguyễn and Woodruff,
    Lemma 7.2). The constants leave room for uneven buckets.
    """
    z, rank = deviations(confidence), len(lam)
    most = max(live.upper(z), rank)
    low = is_low(rank, sides)
    if low:
        most = min(most, rank + math.ceil(pdtrik(confidence, expected_loss(rank, sides))))
    stretch = math.prod((1.25 * (1 + math.sqrt(most / s.size)) + z / math.sqrt(s.size)) ** 2 for s in sides)
    lower = int(np.count_nonzero(lam > threshold * stretch))
    if not low:
        return lower, most
    shrink = math.prod(((1 - math.sqrt(rank / s.size)) / 2) ** 2 for s in sides)
    return lower, most - int(np.count_nonzero(lam <= threshold * shrink))
