"""The smallest spec that reaches a relative error on every matrix of a shape, or the reason that there is none."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from schatten_sketches.errors import InvalidInput
from schatten_sketches.estimators.fit import rank
from schatten_sketches.estimators.fit.cycles import Ring
from schatten_sketches.estimators.promises import MAX_SPARSE_P, SPARSE_POWERS
from schatten_sketches.estimators.quantiles import deviations
from schatten_sketches.kinds import sparse
from schatten_sketches.questions import DEFAULT_CONFIDENCE, KyFan, Query, Schatten
from schatten_sketches.spec import INDEX_LIMIT, MAX_BLOCKS, MAX_SIDE, TRAITS, KindName, Side, Spec, Traits, whole_number
from schatten_sketches.state import ENTRY_BYTES, entry_limit, state_bytes

MAX_CYCLE = 12  # the longest whose variance is worked out
SMALLEST = 32  # side for which the intervals are calibrated
DENSE_SIDE, LANCZOS_ERROR = 3000, 0.02  # of entries: the short side that is solved densely, and the error past it
SPARSE_ENTRIES = 5  # in each row and column, as a plan for kind "sparse" assumes
PEELING_LOAD = 0.75  # entries per cell at which a table with three cells per entry still peels reliably


class Candidate(NamedTuple):
    spec: Spec
    reason: str


@dataclass(frozen=True)
class Goal:
    rows: int
    cols: int
    error: float = 0.05
    p: float | None = None
    k: int | None = None
    rank: int | None = None
    kind: KindName = "general"
    confidence: float = DEFAULT_CONFIDENCE
    entries: int | None = None
    """The most entries that will ever be updated, if that is known."""

    def __post_init__(self) -> None:
        for name in ("rows", "cols"):
            whole_number(name, getattr(self, name), 1, INDEX_LIMIT)
        if [self.p, self.k, self.rank].count(None) != 2:
            raise InvalidInput("give exactly one of p, k and rank")
        if not 1e-12 <= self.error < 1:
            raise InvalidInput(f"error must be between 0 and 1, such as 0.05 for 5%, not {self.error!r}")
        for name in ("rank", "entries"):
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name), 1, INDEX_LIMIT)
        Query(Schatten(self.p) if self.p is not None else KyFan(1 if self.k is None else self.k), self.confidence)
        Spec((self.rows, self.cols), kind=self.kind)

    def spec(self, size: int | tuple[int, int], blocks: int = 4) -> Spec:
        return Spec((self.rows, self.cols), size, blocks, kind=self.kind)

    @property
    def traits(self) -> Traits:
        return TRAITS[self.kind]

    @property
    def lengths(self) -> tuple[int, ...]:
        return (self.cols,) if self.traits.one_hash else (self.rows, self.cols)

    @property
    def power(self) -> float:
        """Return p for the matrix that is sketched, which is AᵀA for kind "rows"."""
        return (self.p or math.nan) / (2 if self.traits.takes_rows else 1)


def plan(goal: Goal, limit: int) -> dict[str, Any]:
    """Return the smallest spec of at most `limit` bytes that meets the goal, or the reason why there is none."""
    makers = [_sampled, _held] if goal.traits.sampled else [_whole, _held, _trace, _low_rank, _embedded, _cycles]
    candidates = [candidate for make in makers for candidate in make(goal)]
    best = min(candidates, key=lambda candidate: state_bytes(candidate.spec), default=None)
    size = best and state_bytes(best.spec)
    if best and size and size <= limit:
        return {"spec": best.spec.to_dict(), "bytes": size, "achievable": True, "reason": best.reason}
    need = (
        f"The smallest sketch that promises it takes {size:,} bytes"
        if size
        else "Any sketch that promises it is too large"
    )
    reason = f"{need}, past the limit of {limit:,}. {_obstacle(goal)}"
    if goal.entries is None and not goal.traits.takes_rows:
        reason += (
            f" A matrix of up to {limit // ENTRY_BYTES:,} entries can be held as it is: give entries if it has so few."
        )
    return {"spec": None, "bytes": size, "achievable": False, "reason": reason}


def _least(enough: Callable[[int], bool], step: int, start: int = SMALLEST) -> int | None:
    sizes = range(math.ceil(start / step) * step, MAX_SIDE + 1, step)
    return sizes[bisect_left(sizes, True, key=enough)] if sizes and enough(sizes[-1]) else None


def _whole(goal: Goal) -> Iterator[Candidate]:
    if max(goal.lengths) <= MAX_SIDE:
        size = goal.cols if goal.traits.one_hash else (goal.rows, goal.cols)
        yield Candidate(
            goal.spec(size if not goal.traits.takes_rows else (4, goal.cols)),
            "The matrix is kept whole, so answers are exact.",
        )


def _held(goal: Goal) -> Iterator[Candidate]:
    """Yield a spec that holds all the entries, if they can answer the goal.

    Lanczos gives the largest values exactly, other sums to about a percent, and no rank.
    """
    if goal.entries is None or goal.traits.takes_rows:
        return
    dense = min(goal.rows, goal.cols, goal.entries) <= DENSE_SIDE
    by_lanczos = not goal.rank and (
        goal.p in (2, math.inf) or (goal.k or math.inf) <= 100 or goal.error >= LANCZOS_ERROR
    )
    answerable = not goal.traits.sampled or goal.power in SPARSE_POWERS
    entries, start = goal.entries, max(goal.traits.least_size, SMALLEST)
    if not (answerable and (dense or by_lanczos)):
        return
    size = _least(lambda k: entry_limit(goal.spec(k)) >= entries, 4, start)
    if size:
        yield Candidate(
            goal.spec(size), f"At this size, up to {entry_limit(goal.spec(size)):,} entries are held as they are."
        )


def _trace(goal: Goal) -> Iterator[Candidate]:
    if goal.traits.one_hash and goal.power == 1:
        yield Candidate(goal.spec(SMALLEST), "This norm comes from the trace, which is kept exactly.")


def _low_rank(goal: Goal) -> Iterator[Candidate]:
    def enough(size: int) -> bool:
        side = Side(4, size // 4, whole=False)
        return rank.reach(side) >= most and rank.expected_loss(most, [side, side]) < 1 - goal.confidence

    most = min(goal.rank or 0, goal.rows, goal.cols)
    size = _least(enough, 4) if goal.rank else None
    if size:
        yield Candidate(goal.spec(size), f"Hashing to {size} keeps any rank up to {most:,} exactly.")


def _embedded(goal: Goal) -> Iterator[Candidate]:
    """Yield a spec that is a subspace embedding of the long side.

    Li, Nguyễn and Woodruff, Lemma 7.2: k ≈ d/ε² keeps all of d singular values. A collision costs 1/(2·blocks).
    """
    short, blocks = min(goal.rows, goal.cols), max(math.ceil(1 / (2 * goal.error)), 4)
    size = (
        math.ceil(max(((math.sqrt(short) + deviations(goal.confidence)) / goal.error) ** 2, SMALLEST) / blocks) * blocks
    )
    if not goal.rank and blocks <= MAX_BLOCKS and size < max(goal.lengths) and size <= MAX_SIDE:
        sizes = size if goal.traits.one_hash else (min(size, goal.rows), min(size, goal.cols))
        yield Candidate(
            goal.spec(sizes, blocks), f"Hashing the long side to {size:,} keeps every singular value that closely."
        )


def _cycles(goal: Goal) -> Iterator[Candidate]:
    """Yield the specs at which the cycle estimator reaches the error.

    The variance of the cycles is convex in the log of a flat spectrum's rank, so it is worst at 1 or at full.
    """
    period = len(goal.lengths)
    if goal.power not in range(2, MAX_CYCLE + 1) or goal.power % period:
        return
    p, short = int(goal.power), min(goal.rows, goal.cols)
    blocks, allowed = max(p // period, 4), 1 - (1 - goal.error) ** (goal.p or 0)

    def enough(spec: Spec) -> bool:
        sides = spec.sides[-period:]
        worst = max(Ring(sides).variance(p, lambda g, r=r: r ** (1 - g / p)) for r in (1.0, float(short)))  # type: ignore[misc]
        return all(side.whole for side in sides) or deviations(goal.confidence) * math.sqrt(worst) <= allowed

    shapes: list[Callable[[int], Any]] = [lambda k: k]
    if period == 2 and short <= MAX_SIDE:
        shapes.append(lambda k: (k, short) if goal.cols == short else (short, k))
    for shape in shapes:
        size = _least(lambda k, shape=shape: enough(goal.spec(shape(k), blocks)), blocks)  # type: ignore[misc]
        if size:
            reason = (
                "The unbiased cycles reach that error on a single spike and on a flat spectrum, the two worst cases."
            )
            yield Candidate(goal.spec(shape(size), blocks), reason)


def _sampled(goal: Goal) -> Iterator[Candidate]:
    """Plan for enough rows that walks through p/2 of them are sampled, and buckets in which no heavy entry hides."""
    if goal.power not in SPARSE_POWERS:
        return
    p, z, entries = int(goal.power), deviations(goal.confidence), goal.rows * SPARSE_ENTRIES
    allowed = 1 - (1 - goal.error) ** p
    rate = min((p * (z / allowed) ** 2 / goal.rows) ** (2 / p), 1.0) if p > 2 else 0.0

    def enough(size: int) -> bool:
        kind = sparse.Sparse(goal.spec(size))
        room = PEELING_LOAD * sparse.HOMES * kind.cells
        if room >= entries / 2:
            return True
        hidden = (
            z
            * kind.prime
            * math.sqrt(math.factorial(p) / (sparse.TABLES * kind.prime))
            * (entries / kind.prime) ** (p / 2)
        )
        return room >= entries * max(rate, 0.5**sparse.LEVELS * 4 * (p > 2)) and hidden <= allowed * entries

    size = _least(enough, 8, goal.traits.least_size)
    if size:
        yield Candidate(
            goal.spec(size), f"It holds for matrices with at most {SPARSE_ENTRIES} entries in each row and column."
        )


def _obstacle(goal: Goal) -> str:
    decay = "A real spectrum that decays needs far less: try the default size, and read the interval."
    if goal.rank:
        return f"Telling rank r from lower ones takes about r² numbers (Li, Nguyễn and Woodruff, section 6). {decay}"
    if goal.traits.sampled:
        return f'Kind "sparse" answers only even p up to {MAX_SPARSE_P}, in about n^(1−2/p) numbers.'
    if goal.power % 2 == 0 or (goal.traits.one_hash and goal.power % 1 == 0):
        return (
            'One pass over any matrix takes about n^(2−4/p) numbers (Li, Nguyễn and Woodruff). Kind "sparse" takes '
            f"n^(1−2/p) if rows and columns have few entries, and --multi-pass takes n^(1−1/(p−1)). {decay}"
        )
    if goal.k or goal.p == math.inf:
        return f"A spike can hide under the noise of n other values, and finding it takes about n² numbers. {decay}"
    helps = (
        ' Kind "psd" gives the nuclear norm exactly, and odd p cheaply.'
        if not goal.traits.one_hash and goal.power % 1 == 0
        else ""
    )
    return (
        "Unless p is even, no sketch far smaller than the matrix's side is accurate on every matrix (Li, Nguyễn and "
        "Woodruff, sections 4 and 9), and n²/D⁴ numbers give only a factor D at p = 1 (Li and Woodruff)."
        f"{helps} {decay}"
    )
