"""How a sketch's eigenvalues depend on the matrix's, as a linear model with Gaussian noise.

Write λ for the squared singular values of the sketch and d for those of the matrix. Hashing a side down to k is, for
large k, a free multiplicative convolution with the Marchenko–Pastur law. So for z off the real axis

    τ(z) = Σ λ / (z − λ)    equals    Σ d / (x − d)    at    x = z / Π (1 + τ(z) / k),

with one factor for each hashed side. The left side and x are known from the sketch; the right side is linear in the
matrix's spectral measure. The two differ by noise of order 1, against a τ of order k.
"""

from typing import NamedTuple

import numpy as np

from schatten_sketches.arrays import Array, Floats

TOP = 30.0  # the farthest z, in units of λ₁: beyond it τ repeats the first two moments
SPACING, ANGLE = 0.47, 0.7  # of the points z, in log |z| and in radians: nearer the axis the noise is not Gaussian
MIN_ANGLE = 0.2  # of x
REACH = 2.5  # deviations out to which a value's stretch is followed: about the end of a 99% interval

# What the model leaves out. benchmarks/calibration.py shows the need for the calibrated ones.
RELATIVE_FLOOR = 1e-4  # the error of standing for a value by its two neighbours on the grid, as a share of |τ|
SECOND_ORDER = 16.0  # the noise's square, in units of 1 / k
COLLISION_FLOOR, COLLISION_TAIL = 0.4, 1.0  # later terms of the collision series, as shares of the first
LONE_SHARE, LONE_SPREAD = 0.55, 0.5  # of the bias that collisions give lone entries: the usual share, and its spread
TAIL_LENGTH = 2.0  # in log |z|


class Equations(NamedTuple):
    """At the matrix's true spectrum, Σ d / (x − d) − τ is noise. Real parts stand above imaginary ones throughout."""

    x: Array
    tau: Array
    noise: Floats
    """Its covariance, as far as the sketch's eigenvalues tell it."""
    floor: Floats
    """The deviation of an independent error at each point."""
    collision_weight: float
    """Σ 1 / (2 k blocks²) over the hashed sides."""
    stretch: float
    """The deviation of log d that hashing gives a value whose vectors are spread out."""

    def whitened(self, grid: Floats, pilot: Floats, curvature_weight: float) -> tuple[Floats, Floats]:
        """Return A and b, with standard normal errors in A w = b for weights w on the grid.

        The noise of collisions and of curvature depends on the spectrum, so it is taken from a pilot fit. The
        curvature's variance is multiplied by its weight.
        """
        values, counts = grid[pilot > 0], pilot[pilot > 0]
        curvature = np.sqrt(curvature_weight) * self._curvature(values, counts)
        effects = np.hstack([self._collisions(values, counts), curvature])
        variances, axes = np.linalg.eigh((self.noise + effects @ effects.T) / np.outer(self.floor, self.floor))
        whiten = (axes / np.sqrt(np.maximum(variances, 0) + 1)).T / self.floor
        return whiten @ _stacked(self._terms(grid)), whiten @ _stacked(self.tau)

    def _terms(self, values: Floats) -> Array:
        """Return g = d / (x − d), with a row for each point x and a column for each value d."""
        return values / (self.x[:, None] - values)

    def _collisions(self, values: Floats, counts: Floats) -> Floats:
        """Return one deviation of the noise from each pair of values, as columns.

        Two lone entries share a bucket with chance blocks² / k, and then add g₁ g₂ / blocks² to log det.
        """
        atoms = self._terms(values)
        i, j = np.triu_indices(len(counts))
        pairs = np.where(i == j, np.maximum(counts[i] * (counts[i] - 1), 0), 2 * counts[i] * counts[j])
        effects = atoms[:, i] * atoms[:, j] * (2 + atoms[:, i] + atoms[:, j])  # −x d/dx of g₁ g₂
        return _stacked(effects) * np.sqrt(self.collision_weight * pairs)

    def _curvature(self, values: Floats, counts: Floats) -> Floats:
        """Return how far each value's term leaves its tangent when the value is stretched, as columns.

        Hashing multiplies a value by some e^δ, and nothing in the eigenvalues shows δ. The term g then moves along a
        curve, but Gaussian noise covers only the curve's tangent. Without these columns, the fit would take the
        distance between the two, about δ² g″ / 2, as a measurement of δ, and rule out stretches that are common.

        The mean stretch of n equal values has 1 / n of the variance, so together they leave it as far as one does.
        """
        factor = np.exp(REACH * self.stretch)
        chord = (self._terms(values * factor) + self._terms(values / factor)) / 2
        return _stacked(chord - self._terms(values)) * np.sqrt(np.minimum(counts, 1))


def _stacked(values: Array) -> Floats:
    return np.concatenate([values.real, values.imag])


def stretch(sizes: list[int]) -> float:
    """Return the deviation of log d for a value that stands alone, with spread-out vectors.

    Hashing a unit vector u down to k gives its squared length the variance 2 (1 − Σ u⁴) / k.
    """
    return float(np.sqrt(sum(2 / k for k in sizes)))


def coarseness(depth: float) -> float:
    """Return the factor by which the points and the grid thin out at `depth` = −log d below λ₁.

    Thinning bounds the cost of a huge dynamic range.
    """
    return min(max(depth / 10, 1.0), 3.0)


def equations(lam: Floats, sizes: list[int], blocks: int, lowest: float, live: float) -> Equations:
    """Set up the equations for eigenvalues scaled to λ₁ = 1, from `lowest` up. `live` counts the non-zero rows."""
    logs = [np.log(TOP) + 1j * ANGLE]
    while logs[-1].real > np.log(lowest):
        scale = coarseness(-logs[-1].real)
        logs.append(logs[-1].real - SPACING * scale + 1j * ANGLE * scale)
    z = np.exp(logs)

    r = 1 / (z[:, None] - lam)
    u, zr = lam * r, z[:, None] * r  # derivatives are scaled by powers of z, so that none overflows
    tau, t1, t2, t3 = u.sum(1), -(u * zr).sum(1), 2 * (u * zr**2).sum(1), -6 * (u * zr**3).sum(1)
    x, l1, l2, l3 = z.copy(), np.ones_like(z), -np.ones_like(z), 2 * np.ones_like(z)  # of log x
    for k in sizes:
        a, b, c = t1 / (k + tau), t2 / (k + tau), t3 / (k + tau)
        x, l1, l2, l3 = x / (1 + tau / k), l1 - a, l2 - b + a * a, l3 - c + 3 * a * b - 2 * a**3
    x2, x3 = l2 / l1 + l1, l3 / l1 + 3 * l2 + l1**2  # z x″/x′ and z² x‴/x′

    keep = (np.angle(x) > MIN_ANGLE) & (abs(l1) > 0.2)  # past the fold of z → x the points say nothing new
    z, x, tau, t1, t2, l1, x2, x3 = (v[keep] for v in (z, x, tau, t1, t2, l1, x2, x3))
    noise = _fluctuation(z, x, l1, x3 - 1.5 * x2**2)

    # Biases whose size depends on how localised the singular vectors are, which the sketch does not show.
    slope, bend = t1 / l1, (t2 - t1 * x2) / l1**2  # x dτ/dx and x² d²τ/dx²
    weight = sum(1 / (2 * k * blocks**2) for k in sizes)
    q_lone, dq_lone = -slope - tau, -bend - 2 * slope  # Q = Σ (d / (x − d))² and x dQ/dx, for lone entries
    q_dense, dq_dense = tau**2 / live, 2 * tau * slope / live  # the same for vectors spread over every live row
    lone = weight * q_lone * dq_lone  # two vectors that share a bucket overlap by 1 / blocks, far above Gaussian
    biases = [
        x2 / l1 / 2,  # the mean in the central limit theorem, whose sign flips for lone entries
        LONE_SPREAD * lone,
        weight * q_dense * dq_dense,
        weight * (q_lone * dq_dense + q_dense * dq_lone) / 2,
    ]
    for bias in biases:
        noise += np.outer(_stacked(bias), _stacked(bias))
    # The later terms of the collision series: an error of unknown phase that changes slowly from point to point.
    size = COLLISION_TAIL * abs(lone)
    noise += np.kron(np.eye(2), np.outer(size, size) * np.exp(-abs(np.log(abs(z[:, None] / z))) / TAIL_LENGTH))
    floor = (
        (RELATIVE_FLOOR * abs(tau)) ** 2
        + (SECOND_ORDER / min(sizes) * np.minimum(abs(tau), 1)) ** 2
        + (COLLISION_FLOOR * abs(lone)) ** 2
    )
    return Equations(x, tau + LONE_SHARE * lone, noise, np.tile(np.sqrt(floor), 2), weight, stretch(sizes))


def _fluctuation(z: Array, x: Array, l1: Array, schwarzian: Array) -> Floats:
    """Return the covariance of the residual's real and imaginary parts, by the central limit theorem for spectral sums.

    log det(1 − YYᵀ/z) has covariance 2 log((x₁ − x₂) / (z₁ − z₂)), and the residual is x d/dx of it. l1 is z x′/x.
    """

    def kernel(z2: Array, x2: Array, l2: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            in_x, in_z = (np.outer(u, v) / np.subtract.outer(u, v) ** 2 for u, v in ((x, x2), (z, z2)))
            return 2 * (in_x - in_z / np.outer(l1, l2))

    plain, conjugate = kernel(z, x, l1), kernel(z.conj(), x.conj(), l1.conj())
    np.fill_diagonal(plain, schwarzian / (3 * l1**2))
    total, difference = conjugate + plain, conjugate - plain
    covariance = np.block([[total.real, -difference.imag], [total.imag, difference.real]]) / 2
    return (covariance + covariance.T) / 2


class Gap(NamedTuple):
    """The matrix has no squared singular value between `low` and `high`, and exactly `above` over them."""

    low: float
    high: float
    above: int


def gaps(lam: Floats, sizes: list[int], margin: float) -> list[Gap]:
    """Return the gaps in the matrix's spectrum, from the top.

    The map z → x takes the sketch's gaps onto them, and the counts carry over (Bai and Silverstein's exact separation).
    An eigenvalue may have moved by a factor of `margin`.
    """

    def image(z: float) -> float:
        u = lam / (z - lam)
        shares = [k + u.sum() for k in sizes]
        rising = all(s > 0 for s in shares) and 1 + sum((u * (1 + u)).sum() / s for s in shares) > 0.1
        return z * float(np.prod(np.divide(sizes, shares))) if rising else np.nan

    found = []
    for j in np.flatnonzero(lam[:-1] > margin**2 * lam[1:]):
        low, high = image(lam[j + 1] * margin), image(lam[j] / margin)
        if high > 1.3 * low and j < min(sizes) // 4:
            found.append(Gap(low, high, int(j) + 1))
    return found
