"""Precision and recall of the keys that a sketch names, and what its sample costs the kernel."""

import time
from functools import partial
from unittest import mock

import numpy as np

from benchmarks.measure import BATCH, batches, feed, seconds
from schatten import Sketch
from schatten_sketches.state.key_sample import KeySample

NOISE, KEYS, SEEDS = 2_000_000, 10**6, 4
SIDES, STRENGTHS = (1, 10, 40, 100, 150, 200, 400), (0.03, 0.06, 0.12, 0.25, 1.0)


def noise(seed):
    sketch = Sketch(seed=seed)
    sketch.update(*np.random.default_rng(seed).integers(0, KEYS, (2, NOISE)))
    return sketch


def named(background, side, strength, seed):
    """Plant a square block, and return the counts of correct keys and of all keys that the sketch names.

    The block's singular value is `strength` times the noise's Frobenius norm.
    """
    rows, cols = np.random.default_rng([seed, side]).choice(KEYS, (2, side), replace=False)
    sketch = background + Sketch(seed=seed)
    sketch.update(np.repeat(rows, side), np.tile(cols, side), strength * NOISE**0.5 / side)
    return count_named_keys(sketch, rows, cols)


def unsampled(backgrounds, side):
    counts = []
    for seed, background in enumerate(backgrounds):
        rows, cols = np.random.default_rng([seed, side]).choice(KEYS, (2, side), replace=False)
        after = background + Sketch(seed=seed)
        after.update(np.repeat(rows, side), np.tile(cols, side))
        counts.append(count_named_keys(after - background, rows, cols))
    return np.sum(counts, axis=0)


def count_named_keys(sketch, rows, cols):
    (vector,) = sketch.singular_vectors(limit=1000)
    right = len(dict(vector.rows).keys() & set(rows)) + len(dict(vector.cols).keys() & set(cols))
    return right, len(vector.rows) + len(vector.cols)


def cost():
    stream, best = batches(2_500_000), {}
    work = partial(feed, Sketch(), stream)
    for _ in range(20):
        best["with"] = min(best.get("with", np.inf), seconds(work, 1, time.process_time))
        with mock.patch.object(KeySample, "with_draws", lambda self, *_: self):
            best["without"] = min(best.get("without", np.inf), seconds(work, 1, time.process_time))
    print({name: f"{len(stream) * BATCH / spent / 1e6:.1f} M updates/s" for name, spent in best.items()})


def main():
    cost()
    backgrounds = [noise(seed) for seed in range(SEEDS)]
    print("named in noise alone:", sum(len(v.rows + v.cols) for one in backgrounds for v in one.singular_vectors(3)))
    print(
        "a difference whose block is too light to be sampled; right, all:",
        *(unsampled(backgrounds, n) for n in (1, 3, 10)),
    )
    print("recall, and any wrong names, by strength:", *STRENGTHS)
    for side in SIDES:
        cells = []
        for strength in STRENGTHS:
            right, listed = np.sum([named(one, side, strength, seed) for seed, one in enumerate(backgrounds)], axis=0)
            cells.append(
                f"{right / (2 * side * SEEDS):.0%}"
                + (f", {listed - right} wrong of {listed}" if listed > right else "")
            )
        print(f"| {side} × {side} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
