"""Unbiased estimates of Σσ^p from products of blocks around a cycle.

E SᵀS = I for each CountSketch block S. So the trace of a product of the sketch's blocks around a cycle in which no
hashed block repeats has expectation tr (AAᵀ)^(p/2), or tr A^p where both sides share their hashes. This joins
Algorithms 8.1 and 8.2 of Li, Nguyễn and Woodruff (2019) with Theorems 3.3 and 3.8 of Braverman et al. (2018).
"""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import lru_cache
from itertools import permutations, product

import numpy as np

from schatten_sketches.arrays import Array, Floats
from schatten_sketches.spec import Side

MAX_CYCLES = 256  # past this many, a fixed random sample stands for them all
Cycle = tuple[int, ...]


class Ring:
    """The p slots of a cycle take their blocks from `sides` in turn: rows and columns, or the one shared side."""

    def __init__(self, sides: tuple[Side, ...]) -> None:
        self.sides = sides
        self.period = len(sides)
        self.longest = self.period * min((side.blocks for side in sides if not side.whole), default=math.inf)

    def reaches(self, p: float) -> bool:
        return p <= self.longest and p % self.period == 0

    def moment(self, blocks: Array, p: int) -> tuple[float, float]:
        """Return the mean trace over cycles, and the variance added by sampling them."""
        if self.period == 2 and self.sides[1].width < self.sides[0].width:  # keep the products small
            return Ring(self.sides[::-1]).moment(blocks.transpose(1, 0, 3, 2), p)

        @lru_cache(maxsize=32)
        def along(path: Cycle) -> Array:
            backward = self.period == 2 and len(path) % 2
            step = blocks[path[-1], path[-2]].T if backward else blocks[path[-2], path[-1]]
            return step if len(path) == 2 else along(path[:-1]) @ step

        cycles, complete = self._cycles(p)
        half = p // 2
        try:
            traces = [float(np.vdot(along(c[: half + 1]), along((c[0], *c[: half - 1 : -1])))) for c in cycles]
        finally:
            along = None  # type: ignore[assignment]  # it refers to itself, and would keep the blocks until a collection
        return float(np.mean(traces)), 0.0 if complete else float(np.var(traces)) / len(traces)

    def _cycles(self, p: int) -> tuple[list[Cycle], bool]:
        """Return cycles up to rotation and reflection, and whether these are all."""
        turns = p // self.period
        count = math.prod(1 if side.whole else math.perm(side.blocks, turns) for side in self.sides)
        complete = count <= 2 * turns * MAX_CYCLES
        if complete:
            orders = [[(0,) * turns] if s.whole else list(permutations(range(s.blocks), turns)) for s in self.sides]
            chosen = list(product(*orders))
        else:
            rng = np.random.default_rng(0)
            chosen = [
                tuple(
                    (0,) * turns if s.whole else tuple(rng.permutation(s.blocks)[:turns].tolist()) for s in self.sides
                )
                for _ in range(MAX_CYCLES)
            ]
        cycles = set()
        for choice in chosen:
            cycle = tuple(block for turn in zip(*choice, strict=True) for block in turn)
            both = (cycle, (cycle[0], *cycle[:0:-1]))
            cycles.add(min(c[i:] + c[:i] for c in both for i in range(0, p, self.period)))
        return sorted(cycles), complete

    def variance(self, p: int, moment: Callable[[int], float]) -> float:
        """Return the leading terms of the estimate's variance, given Σσ^g for g up to 2p.

        Write SᵀS = I + E in each slot and expand. A term with errors E in j slots is correlated with those that use
        the same blocks in the same cyclic order. If the gaps between its errors are g₁ … g_j, and the other's are
        h₁ … h_j, their covariance is Π Σσ^(g_i + h_i) over the product of the blocks' widths. The sum over gaps is a
        coefficient of a product of polynomials in two variables, and the mean over cycles divides it by the number
        of ways to choose the blocks.
        """
        gap = np.arange(p + 1)
        sums = np.array([moment(g) if g >= 2 and g % self.period == 0 else 0.0 for g in range(2 * p + 1)])
        steps = [
            sums[gap[:, None] + gap] * np.outer(fits, fits)
            for fits in ((gap > 0) & (gap % self.period == parity) for parity in range(self.period))
        ]
        hashed = [i for i, side in enumerate(self.sides) if not side.whole]
        total = 0.0
        for first in hashed:
            # (side of the last error, errors on each side) → polynomial
            chains = {(first, (0,) * self.period): np.outer(gap == 0, gap == 0).astype(float)}
            for errors in range(1, p + 1):
                longer: dict[tuple[int, Cycle], Floats] = defaultdict(lambda: np.zeros((p + 1, p + 1)))
                for ((last, used), chain), i in product(chains.items(), hashed):
                    choices = self.sides[i].blocks - used[i]
                    if choices > 0:
                        after = tuple(n + (side == i) for side, n in enumerate(used))
                        longer[i, after] += _times(chain, steps[abs(i - last)]) / (self.sides[i].width * choices)
                chains = longer
                total += 2 / errors * sum(chain[p, p] for (last, _), chain in chains.items() if last == first)
        return (p / self.period) ** 2 * total


def _times(left: Floats, right: Floats) -> Floats:
    """Return the product of two polynomials in two variables, cut to their own degree."""
    n = len(left)
    left, right = (np.hstack([factor, np.zeros((n, n))]).ravel() for factor in (left, right))
    return np.convolve(left, right)[: 2 * n * n].reshape(n, 2 * n)[:, :n]
