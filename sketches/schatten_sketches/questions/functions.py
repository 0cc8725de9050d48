"""The named functions of `spectral-sum`: section 13 of Li, Nguyễn and Woodruff (2019).

Each maps singular values to numbers, is 0 at 0, and is written to neither cancel for small values nor overflow for
large ones.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from schatten_sketches.arrays import Floats


class Function(NamedTuple):
    formula: Callable[..., Floats]
    """A function of x = σ / c, and of alpha for a shrinker."""
    degree: int
    """f(σ) = c^degree · formula(σ / c)."""
    shrinker: bool = False


def _huber(x: Floats) -> Floats:
    inner = np.minimum(x, 1)
    return inner * (x - inner / 2)


def _tukey(x: Floats) -> Floats:
    u = np.minimum(x, 1) ** 2
    return u * (3 - 3 * u + u * u) / 6


def _fair(x: Floats) -> Floats:
    small = np.minimum(x, 1e-4)
    return np.where(x < 1e-4, small**2 * (1 / 2 - small / 3 + small**2 / 4), x - np.log1p(x))


def _cauchy(x: Floats) -> Floats:
    large = np.maximum(x, 1)
    return np.log(large) + np.log1p((np.minimum(x, 1) / large) ** 2) / 2


def _frobenius_shrinker(y: Floats, alpha: float) -> Floats:
    """√((y² − α − 1)² − 4α) / y past the noise's edge, 1 + √α."""
    edge, inner = 1 + np.sqrt(alpha), 1 - np.sqrt(alpha)
    y = np.maximum(y, edge)
    return y * np.sqrt((1 - (edge / y) ** 2) * (1 - (inner / y) ** 2))


def _operator_shrinker(y: Floats, alpha: float) -> Floats:
    """Return the signal that noise would lift to y."""
    edge = 1 + np.sqrt(alpha)
    past = np.maximum(y, edge)
    share = (1 - (1 + alpha) / past / past + _frobenius_shrinker(past, alpha) / past) / 2
    return np.where(y >= edge, past * np.sqrt(share), 0)


def _nuclear_shrinker(y: Floats, alpha: float) -> Floats:
    """(x⁴ − α − √α x y)₊ / (x² y), with x the operator shrinker's value. The paper misprints √α as α."""
    signal = _operator_shrinker(y, alpha)
    x, y = (np.where(signal > 0, v, 1) for v in (signal, y))
    return np.where(signal > 0, np.maximum(x * (x / y) - alpha / x / x / y - np.sqrt(alpha) / x, 0), 0)


FUNCTIONS = {
    "huber": Function(_huber, 2),
    "tukey": Function(_tukey, 2),
    "cauchy": Function(_cauchy, 2),
    "welsch": Function(lambda x: -np.expm1(-(np.minimum(x, 30) ** 2)) / 2, 2),
    "fair": Function(_fair, 2),
    "geman-mcclure": Function(lambda x: (x / np.hypot(1, x)) ** 2 / 2, 2),
    "l1-l2": Function(lambda x: x * (x / (1 + np.hypot(1, x / np.sqrt(2)))), 2),
    "shrink-frobenius": Function(_frobenius_shrinker, 1, shrinker=True),
    "shrink-operator": Function(_operator_shrinker, 1, shrinker=True),
    "shrink-nuclear": Function(_nuclear_shrinker, 1, shrinker=True),
}
