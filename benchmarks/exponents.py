"""The words of state needed for 10% error as n grows, and the exponent fitted to them, beside each theorem's.

The error is the root mean square over seeds, in Σσ^p: the quantity that the theorems bound. The matrices have flat
spectra, which are the hard case: the identity for the linear sketches, and disjoint 3 × 3 blocks for the samplers,
whose walks then pass through several rows.
"""

from concurrent.futures import ProcessPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.measure import figure
from schatten import multi_pass, row_order
from schatten_sketches.estimators.fit.cycles import Ring
from schatten_sketches.kinds.general import General
from tests.support.matrices import copies, diagonal

ERROR, SEEDS, STEP = 0.1, 24, 2**0.5


def cycles(case, p, size, seed):
    """Return the raw mean over cycles, which unlike a norm may be negative."""
    state = case.sketch(size=size // 4 * 4, seed=seed)._state
    return Ring(state.spec.sides).moment(General(state.spec).parts(state.values).blocks, p)[0]


def identity(n):
    return diagonal(np.ones(n))


def blocks(n):
    return copies(np.eye(3) + 2, n // 3)


STUDIES = {  # name: p, the theorem's exponent, the matrix, its sizes, and the estimate of Σσ^p
    "one pass, p = 4": (4, 1, identity, (2000, 8000, 32_000, 128_000), cycles),
    "one pass, p = 6": (6, 4 / 3, identity, (250, 750, 2250, 6750), cycles),
    "sparse, p = 4": (
        4,
        1 / 2,
        blocks,
        (6000, 24_000, 96_000, 384_000),
        lambda c, p, k, s: float(c.sketch(kind="sparse", size=k, seed=s).schatten(p)) ** p,
    ),
    "multi-pass, p = 4": (
        4,
        2 / 3,
        identity,
        (2000, 8000, 32_000, 128_000),
        lambda c, p, k, s: float(multi_pass(c.matrix, p, size=k, seed=s)) ** p,
    ),
    "row order, p = 6": (
        6,
        1 / 2,
        blocks,
        (3000, 12_000, 48_000, 192_000),
        lambda c, p, k, s: float(row_order(c.matrix.tocsr(), p, size=k, seed=s)) ** p,
    ),
    "row order, p = 8": (
        8,
        1 / 2,
        blocks,
        (3000, 12_000, 48_000, 192_000),
        lambda c, p, k, s: float(row_order(c.matrix.tocsr(), p, size=k, seed=s)) ** p,
    ),
}


def study(name):
    """Return the words of state needed for each n: raise the size until the error is met, and interpolate.

    The words are about size².
    """
    threadpool_limits(1)
    p, _, make, lengths, estimate = STUDIES[name]
    size, words = 16 if make is identity else 64, []
    for n in lengths:
        case = make(n)

        def error(k, case=case):
            return np.sqrt(
                np.mean([(estimate(case, p, round(k), seed) / case.norm(p) ** p - 1) ** 2 for seed in range(SEEDS)])
            )

        before, now = None, error(size)
        while now > ERROR:
            size, before = size * STEP, now
            now = error(size)
        back = np.log(ERROR / max(now, 1e-3)) / np.log(before / max(now, 1e-3)) if before else 0
        words.append((size / STEP**back) ** 2)
        size /= STEP if before else 1
    return words


def main():
    with ProcessPoolExecutor() as pool, figure("exponents", 2) as (curves, bars):
        fitted = []
        for (name, (_, theorem, _, lengths, _)), words in zip(STUDIES.items(), pool.map(study, STUDIES), strict=True):
            fitted.append(np.polyfit(np.log(lengths), np.log(words), 1)[0])
            print(
                f"{name:18} fitted {fitted[-1]:.2f}, theorem {theorem:.2f}; words",
                *(f"{w:.0f}" for w in words),
                flush=True,
            )
            curves.loglog(lengths, words, "o-", label=name)
        curves.set(xlabel="n", ylabel="words for 10% error")
        curves.legend(frameon=False, fontsize=7)
        places = np.arange(len(STUDIES))
        bars.barh(places - 0.2, fitted, 0.4, label="fitted")
        bars.barh(places + 0.2, [entry[1] for entry in STUDIES.values()], 0.4, label="theorem", color="grey")
        bars.set_yticks(places, STUDIES)
        bars.set(xlabel="exponent of n")
        bars.invert_yaxis()
        bars.legend(frameon=False)


if __name__ == "__main__":
    main()
