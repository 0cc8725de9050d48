"""The error of estimated spectra, the coverage of counts of components, and that of a sketch's weights."""

from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

from schatten_sketches.estimators.fit.centre import Centre
from schatten_sketches.questions import Components
from tests.support.matrices import FAMILIES, WITH_A_GAP, WITH_HEAVY_KEYS, family, holds

SIZE, SEEDS, COUNT = 1024, 4, 200
SHARES = (0.05, 0.2, 0.5, 0.8, 0.95)


def spectrum_scores(sketch, truth):
    """Return the mean relative error of the first values, and the largest cliff that the truth lacks, in log σ."""
    found, truth = np.asarray(sketch.singular_values(min(len(truth), COUNT))), truth[:COUNT]
    drops, real = (-np.diff(np.log(np.maximum(values, 1e-3 * truth))) for values in (found, truth))
    false = [drop - real[max(j - 3, 0) : j + 4].max() for j, drop in enumerate(drops)]
    return np.abs(found / truth - 1).mean(), max(false[8:], default=0)


def trial(name):
    threadpool_limits(1)
    case, results = WITH_A_GAP[name](SIZE) if name in WITH_A_GAP else family(name, SIZE), []
    for seed in range(SEEDS):
        sketch = case.sketch(size=SIZE, seed=2000 + seed)
        counts = [(sketch.components(share), case.truth(Components(share))) for share in SHARES]
        with mock.patch.object(Centre, "for_counts", property(lambda centre: centre.for_sums)):
            unsmoothed = spectrum_scores(sketch * 1, case.sigma)
        errors = [abs(answer / truth - 1) for answer, truth in counts]
        covered = np.mean([holds(*one) for one in counts])
        results.append([*spectrum_scores(sketch, case.sigma), *unsmoothed, covered, np.median(errors)])
    return np.mean(results, axis=0)


def weights(name):
    """Return, for each vector that names keys, its worst error and the bound that it states."""
    threadpool_limits(1)
    matrix, results = WITH_HEAVY_KEYS[name](), []
    left, _, right = np.linalg.svd(matrix.matrix.toarray(), full_matrices=False)
    for seed in range(10):
        for j, vector in enumerate(matrix.sketch(size=256, seed=seed).singular_vectors(3)):
            truth = np.array([left[row, j] for row, _ in vector.rows] + [right[j, col] for col, _ in vector.cols])
            found = np.array([weight for _, weight in vector.rows + vector.cols])
            if len(found):
                results.append((min(np.abs(found - sign * truth).max() for sign in (1, -1)), vector.weight_error))
    return np.array(results)


def main():
    names = [*FAMILIES, *WITH_A_GAP]
    with ProcessPoolExecutor() as pool:
        results = np.array(list(pool.map(trial, names)))
        print(f"{'':32} error, false cliff; the same unsmoothed; components: covered, error")
        for name, row in zip(
            [*names, "mean", "median"], [*results, results.mean(0), np.median(results, 0)], strict=True
        ):
            print(f"{name:32}", *(f"{value:7.1%}" for value in row))
        for name, found in zip(WITH_HEAVY_KEYS, pool.map(weights, WITH_HEAVY_KEYS), strict=True):
            errors, bounds = found.T
            held = f"{np.count_nonzero(errors <= bounds)} of {len(errors)} within their bound"
            print(f"{name:32} {held}; median error {np.median(errors):.3f}, bound {np.median(bounds):.3f}")


if __name__ == "__main__":
    main()
