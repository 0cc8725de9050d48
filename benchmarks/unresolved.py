"""Estimates on matrices that the default size cannot resolve, and whether the size that a note names does."""

import re
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

from schatten_sketches.questions import KyFan, Query, Rank, Schatten
from tests.support.matrices import LARGE, holds

SEEDS, SMALL, LARGEST_TRIED = 6, 128, 2048


def answer(sketch, question):
    return sketch._answers(Query(question, method="spectrum"))[0]


def estimates(name):
    threadpool_limits(1)
    case, cells = LARGE[name](1024), []
    sketches = [case.sketch(seed=3000 + seed) for seed in range(SEEDS)]
    for question in (Schatten(1), Rank()):
        truth, found = case.truth(question), [answer(sketch, question) for sketch in sketches]
        estimate, lower, upper = np.array([(a.estimate, a.lower, a.upper) for a in found]).T / truth
        cells.append(f"{estimate.min():.2f} to {estimate.max():.2f} | {np.median(lower):.2f} to {np.median(upper):.2f}")
        misses = sum(not holds(a, truth) for a in found)
        cells[-1] += "" if misses == 0 else f" ({misses} missed)"
    return f"| {name} | {' | '.join(cells)} |"


def advice(name):
    """For each wide answer at a small size, return whether the size that its note suggests resolves it.

    Sizes above `LARGEST_TRIED` are left out.
    """
    threadpool_limits(1)
    case = LARGE[name](2 * SMALL)
    sketches, results = {SMALL: case.sketch(size=SMALL)}, []
    sketches[SMALL]._state.updates = 10**12  # so that the note cannot suggest keeping the entries
    for question in (Schatten(0.5), Schatten(1), Schatten(3), Schatten(4), Schatten(8), KyFan(1), KyFan(100), Rank()):
        named = re.search(r"Size (\d+) (should|would)", answer(sketches[SMALL], question).note or "")
        if named and int(named[1]) <= LARGEST_TRIED:
            size = int(named[1])
            sketches[size] = sketches.get(size) or case.sketch(size=size)
            results.append(answer(sketches[size], question).note is None)
    return results


def main():
    with ProcessPoolExecutor() as pool:
        print(
            "over the truth: the nuclear norm's estimates and interval; the rank's",
            *pool.map(estimates, LARGE),
            sep="\n",
        )
        results = np.concatenate(list(pool.map(advice, LARGE)))
    print(f"the size that was named resolved {int(results.sum())} of {len(results)} answers")


if __name__ == "__main__":
    main()
