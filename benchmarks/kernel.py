"""The update kernel's rate against its upper bound and other libraries, by shape, by kind and by cores."""

import time
from functools import partial

import numba
import numpy as np
import scipy.linalg
import scipy.sparse as sp

from benchmarks.measure import BATCH, VERTICES, batches, feed, seconds
from schatten import Sketch


@numba.njit
def bare_additions(block, places):
    for _ in range(16):
        for place in places:
            block[place] += 1.0


def rate(stream, **spec):
    return len(stream) * BATCH / seconds(partial(feed, Sketch(**spec), stream), 5, time.process_time) / 1e6


def main():
    rng, stream = np.random.default_rng(0), batches(5_000_000)
    block, places = np.zeros(1 << 16), rng.integers(0, 1 << 16, BATCH).astype(np.uint32)
    homes = (rng.integers(0, 256, (2, VERTICES, 4)) + 256 * np.arange(4)).reshape(2, -1)
    s, t = (sp.csc_array((rng.choice([-1.0, 1.0], 4 * VERTICES), h, 4 * np.arange(VERTICES + 1))) for h in homes)
    i, j, d = stream[0]

    def clarkson_woodruff():
        a = sp.csr_array((d, (i, j)), shape=(VERTICES, VERTICES))
        return scipy.linalg.clarkson_woodruff_transform(scipy.linalg.clarkson_woodruff_transform(a, 1024, 0).T, 1024, 1)

    rates = {
        "kernel": rate(stream),
        "16 bare additions in cache": BATCH / seconds(lambda: bare_additions(block, places), 20) / 1e6,
        "scipy's products, same sketch": BATCH / seconds(lambda: ((s[:, i] * d) @ t[:, j].T).toarray(), 5) / 1e6,
        "clarkson_woodruff, one block": BATCH / seconds(clarkson_woodruff, 5) / 1e6,
        **{f"kernel, {n:.0e} rows": rate(batches(2_000_000, n), shape=(n, n)) for n in (10**4, 10**9, 10**18)},
        **{f"kind {kind}": rate(stream[:8], kind=kind) for kind in ("psd", "sparse")},
    }
    whole, sketch = [np.concatenate(column) for column in zip(*stream, strict=True)], Sketch()
    rates["one batch of 5 M, on all cores"] = 5 / seconds(lambda: sketch.update(*whole), 5)
    for name, millions in rates.items():
        print(f"{name:32}{millions:6.1f} M updates/s")


if __name__ == "__main__":
    main()
