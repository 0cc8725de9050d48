"""Why each calibrated constant is there: the coverage and width of 95% intervals with it, and without it."""

import math
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.accuracy import NORMS, score, typical
from schatten_sketches.estimators import Answers
from schatten_sketches.estimators.fit.centre import Centre
from schatten_sketches.questions import Query, Schatten
from tests.support.matrices import FAMILIES, family

SIZE, SEEDS = 256, 16
WITHOUT = {
    "as shipped": {},
    "normal quantiles": {"fit.agreeing.MIN_FREEDOM": 1e9},
    "no slack for misfit": {"fit.agreeing.MISFIT_PER_FREEDOM": math.inf},
    "no flat bulk": {"fit.agreeing.FLAT_SLACK": -math.inf},
    "lone entries' bias left in": {"fit.deconvolution.LONE_SHARE": 0, "fit.deconvolution.LONE_SPREAD": 1},
    "no corner margin": {"fit.agreeing.CORNER_MARGIN": 0, "fit.agreeing.SMALL_MARGIN": 0},
    "no later collision terms": {"fit.deconvolution.COLLISION_FLOOR": 0, "fit.deconvolution.COLLISION_TAIL": 0},
    "no curvature": {"fit.deconvolution.REACH": 0},
    "no second-order floor": {"fit.deconvolution.SECOND_ORDER": 0.01},
}
EMBEDDED = [Query(Schatten(p), method="embedding") for p in (1, 1.5, 2, 3, 4, 8, math.inf)]


def trial(name):
    threadpool_limits(1)
    case, results = family(name, SIZE), []
    states = [case.sketch(size=SIZE, seed=2000 + seed)._state for seed in range(SEEDS)]
    for changes, queries in [*((changes, list(map(Query, NORMS))) for changes in WITHOUT.values()), ({}, EMBEDDED)]:
        with ExitStack() as stack:
            for constant, value in changes.items():
                stack.enter_context(mock.patch(f"schatten_sketches.estimators.{constant}", value))
            estimators = [Answers(state, 0) for state in states]
            results.append([[score(e.to(q)[0], case.truth(q.question)) for q in queries] for e in estimators])
    return results


def count_error():
    cases = [family(name, SIZE) for name in ("power law", "skewed graph", "tall", "dense, rank k/8")]
    sketches = [(case, case.sketch(size=SIZE, seed=seed)) for case in cases for seed in range(4)]
    return np.mean([abs(float(s.rank(tol=case.sigma[j])) / j - 1) for case, s in sketches for j in (10, 20, 30)])


def main():
    with ProcessPoolExecutor() as pool:
        results = np.array(list(pool.map(trial, FAMILIES))).swapaxes(0, 1)
    print(f"{'':30} covered  worst cell  error  log width")
    for name, cells in zip([*WITHOUT, "method=embedding"], results, strict=True):
        covered, error, width = cells[..., 0].mean(axis=1), typical(cells[..., 1]), typical(cells[..., 2])
        print(f"{name:30} {covered.mean():7.1%} {covered.min():11.0%} {error:6.1%} {width:10.3f}")
    with mock.patch.object(Centre, "for_counts", property(lambda centre: centre.for_sums)):
        bumpy = count_error()
    print(f"error of counts above a tolerance: {count_error():.0%}; from the centre for sums, {bumpy:.0%}")


if __name__ == "__main__":
    main()
