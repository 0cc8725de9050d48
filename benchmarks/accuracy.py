"""Error against size, and true against stated coverage, on the families in tests/support/matrices.py."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.measure import figure
from schatten_sketches.questions import Components, EffectiveRank, Entropy, KyFan, Query, Rank, Schatten, StableRank
from tests.support.matrices import FAMILIES, family, holds

LEVELS = (0.8, 0.95, 0.99)
NORMS = [*map(Schatten, (1, 3, 4, 6)), *map(KyFan, (1, 10, 100))]
QUESTIONS = [*NORMS, Schatten(0.5), Rank(), StableRank(), Entropy(), EffectiveRank(), Components(0.5), Components(0.9)]
SEEDS = {64: 24, 256: 16, 1024: 16, 4096: 2}
LARGEST = ["permutation, k/2 rows", "permutation, just over k rows", "spike over a bulk", "power law"]  # need no SVD
CURVES = ["skewed graph", "power law", "torus Laplacian"]  # each as made for size 1024


def score(answer, truth):
    """Return whether the interval covers the truth, the relative error, and the interval's log width."""
    return (
        holds(answer, truth),
        abs(answer.estimate / truth - 1),
        np.log(answer.upper / max(answer.lower, 1e-3 * truth)),
    )


def trial(name, made_for, size, seeds, levels):
    """Return an array of scores, indexed by seed, level, question and score."""
    threadpool_limits(1)
    case = family(name, made_for)
    sketches = (case.sketch(size=size, seed=1000 + seed) for seed in range(seeds))
    return np.array(
        [
            [[score(s._answers(Query(q, level))[0], case.truth(q)) for q in QUESTIONS] for level in levels]
            for s in sketches
        ]
    )


def typical(values):
    """Return the geometric mean over cells of the median over seeds, with each median at least 0.5%."""
    return np.exp(np.mean(np.log(np.maximum(np.median(values, axis=1), 0.005))))


def main():
    with ProcessPoolExecutor() as pool, figure("accuracy", 3) as (errors, widths, coverage):
        print("size  answers  covered at 80, 95, 99%   least covered family at 95%   norms: error, log width")
        for size, seeds in SEEDS.items():
            names = LARGEST if size > 1024 else list(FAMILIES)
            results = np.array(
                [f.result() for f in [pool.submit(trial, name, size, size, seeds, LEVELS) for name in names]]
            )
            covered, by_family = results[..., 0].mean(axis=(0, 1, 3)), results[:, :, 1, :, 0].mean(axis=(1, 2))
            norms = results[:, :, 1, : len(NORMS)]
            worst = f"{by_family.min():7.1%} {names[by_family.argmin()]:30}"
            print(f"{size:4} {results[:, :, 0, :, 0].size:8}", *(f"{c:7.1%}" for c in covered), worst, end="")
            print(f"{typical(norms[..., 1]):.1%} {typical(norms[..., 2]):.3f}", flush=True)
            loosely = results[:, :, 0, :, 0].mean(axis=(1, 2))
            print(f"     least covered family at 80%: {loosely.min():.1%} {names[loosely.argmin()]}")
            of_components = results[..., -2:, 0].mean(axis=(0, 1, 3))
            print("     components alone, covered:", *(f"{share:.1%}" for share in of_components))
            coverage.plot(LEVELS, covered, "o-", label=f"size {size}")
        sizes = (64, 128, 256, 512, 1024, 2048)
        for name in CURVES:
            results = [
                f.result()[None, :, 0, : len(NORMS)]
                for f in [pool.submit(trial, name, 1024, size, 5, [0.95]) for size in sizes]
            ]
            errors.loglog(sizes, [typical(r[..., 1]) for r in results], "o-", label=name)
            widths.loglog(sizes, [typical(r[..., 2]) for r in results], "o-", label=name)
        for axes, label in ((errors, "typical relative error"), (widths, "typical log width at 95%")):
            axes.set_xticks(sizes, map(str, sizes))
            axes.set_xticks([], minor=True)
            axes.set(xlabel="size", ylabel=label)
        coverage.plot([0.8, 1], [0.8, 1], ":", color="grey", label="as stated")
        coverage.set(xlabel="stated confidence", ylabel="true coverage")
        errors.legend(frameon=False)
        coverage.legend(frameon=False)


if __name__ == "__main__":
    main()
