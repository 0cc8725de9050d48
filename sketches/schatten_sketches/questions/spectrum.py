"""A list of singular values, with repeats counted, so that a billion equal values take one entry."""

from dataclasses import dataclass

import numpy as np

from schatten_sketches.arrays import Floats


@dataclass(frozen=True)
class Spectrum:
    values: Floats
    """Positive, largest first."""
    counts: Floats
    """Whole numbers, at least 1."""

    @classmethod
    def of(cls, values: Floats, counts: Floats | None = None) -> "Spectrum":
        """Sort the values and drop the zeros."""
        counts = np.ones(len(values)) if counts is None else counts
        order = np.argsort(-values, kind="stable")
        order = order[(values[order] > 0) & (counts[order] > 0)]
        return cls(values[order], counts[order])

    @property
    def top(self) -> float:
        return float(self.values[0]) if len(self.values) else 0.0

    def times(self, factor: float) -> "Spectrum":
        return Spectrum(factor * self.values, self.counts)

    def plus(self, value: float, count: float = 1.0) -> "Spectrum":
        return Spectrum.of(np.append(self.values, value), np.append(self.counts, count))

    def largest(self, k: int) -> Floats:
        """Return σ₁ … σ_k, padded with zeros."""
        return np.append(self.values, 0.0)[np.searchsorted(np.cumsum(self.counts), np.arange(1, k + 1))]
