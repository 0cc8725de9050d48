"""Made-up embeddings: unit vectors about a common mean, in a few topics, with a spectrum that decays."""

import numpy as np

from schatten import Sketch

WIDTH, ROWS = 48, 800


def unit(rows):
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


class Model:
    def __init__(self, rng):
        self.rng, self.spread = rng, np.arange(1, WIDTH + 1) ** -0.5
        self.basis = np.linalg.qr(rng.normal(size=(WIDTH, WIDTH)))[0]
        self.topics = rng.normal(size=(6, WIDTH)) * self.spread + unit(rng.normal(size=WIDTH))

    def rows(self, count=ROWS, tail=1.0):
        """All but the eight strongest directions are scaled by `tail`."""
        drawn = self.topics[self.rng.integers(0, 6, count)] + self.rng.normal(size=(count, WIDTH)) * self.spread
        return unit(drawn * np.where(np.arange(WIDTH) < 8, 1, tail)) @ self.basis

    def new_topic(self, count):
        return unit(self.rng.normal(size=WIDTH) + 0.3 * self.rng.normal(size=(count, WIDTH)))


def sketch_of(rows, **spec):
    sketch = Sketch(**{"shape": (None, np.shape(rows)[1]), "kind": "rows"} | spec)
    sketch.append_rows(rows)
    return sketch


def hourly(windows):
    """Return a table with a column of vectors and a time, which has an hour for each array."""
    times = np.repeat(1_699_920_000 + 3600 * np.arange(len(windows)), list(map(len, windows)))
    return {"vector": list(np.concatenate(windows)), "time": times}


def drifts(windows):
    """Return the sentence of each `drift` finding, by the place of its window."""
    return {n: one["summary"] for n, w in enumerate(windows) for one in w["findings"] if one["type"] == "drift"}


def trace_distance(a, b):
    return np.abs(np.linalg.eigvalsh(a.T @ a / (a * a).sum() - b.T @ b / (b * b).sum())).sum() / 2
