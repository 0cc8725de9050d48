"""A norm of the sketch, widened by the distortion of the embedding (Li and Woodruff 2017, Theorem 21).

Hashing a matrix of rank n down to k keeps the Frobenius norm but leaves only k values to carry it. So ‖Y‖_p can fall
short of ‖A‖_p by (n/k)^(1/p − 1/2) for p < 2, and exceed it by (n/k)^(1/2 − 1/p) for p > 2. The paper proves that rate;
the constant here is that of a flat spectrum, the worst case, and benchmarks/calibration.py checks it on others.
"""

import math

from schatten_sketches.estimators.fit.occupancy import Count
from schatten_sketches.estimators.interval import Interval
from schatten_sketches.estimators.quantiles import deviations

SLACK = 1.05  # for uneven buckets


def embedding_interval(norm: float, p: float, sizes: list[int], live: Count, confidence: float) -> Interval:
    """Bound ‖A‖_p, given ‖Y‖_p. `live` bounds the rank."""
    z = deviations(confidence)
    load = sum(live.upper(z) / k for k in sizes)
    noise = SLACK * math.exp(min(z * math.sqrt(sum(0.5 / k for k in sizes)), 50))
    if p <= 2:
        # By Hölder, ‖Y‖_p is at least ‖Y‖₂ · (‖Y‖₂/‖Y‖₄)^(4/p − 2), and for a flat spectrum ‖Y‖₄⁴ grows by 1 + load.
        lower, upper = norm / noise, norm * noise * (1 + load) ** (1 / p - 1 / 2)
    else:
        # The top of a flat spectrum grows by at most 1 + √(sides · load); interpolate between that and p = 2.
        lower, upper = norm / noise / (1 + math.sqrt(len(sizes) * load)) ** (1 - 2 / p), norm * noise
    return Interval(math.sqrt(lower) * math.sqrt(upper), lower, upper)
