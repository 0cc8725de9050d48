"""Detects the floating-point precision of the input from its bits, whatever type or text it arrived in."""

import math

import numpy as np

from schatten_sketches.arrays import Array, Floats
from schatten_sketches.batch import Batch, Rows

DOUBLE, SINGLE, HALF, BFLOAT = 53, 24, 11, 8  # significant bits
SAMPLED = 256  # values of a batch
_FEWEST = {BFLOAT: 64, HALF: 64, SINGLE: 8}  # values that are not whole, before their bits are any evidence
HUGE = 2.0**20  # times the largest fraction of a batch
SINGLE_ULPS = 16  # of error, since such values were usually computed in that precision, and not only rounded to it


def rounding_of(batch: Batch) -> tuple[int, float]:
    """Return the precision that a batch shows, and a bound on the Frobenius norm of its rounding to that precision.

    A batch that is too short to show a precision still reports the noise that its bits allow for, since a matrix may
    consist of many such batches. Noise counts only once some batch has shown a precision.
    """
    values = batch.values if isinstance(batch, Rows) else batch.deltas
    fractions = _sampled_fractions(values)
    bits = _bits_of(fractions)
    if bits == DOUBLE:
        return DOUBLE, 0.0
    sizes = np.abs(values, dtype=float).ravel()
    if not isinstance(batch, Rows):  # the rounding of a huge delta moves only that cell's own singular value
        is_huge = sizes > HUGE * fractions[-1]
        sizes = sizes[~is_huge] if np.count_nonzero(is_huge) <= max(len(sizes) // SAMPLED, _FEWEST[SINGLE]) else sizes
    return bits if len(fractions) >= _FEWEST[bits] else DOUBLE, assumed_noise(bits, math.sqrt(sizes @ sizes))


def precision_of(values: Array) -> int:
    """Return the significant bits that these values were rounded to, or DOUBLE if they are too few to tell."""
    fractions = _sampled_fractions(values)
    bits = _bits_of(fractions)
    return bits if len(fractions) >= _FEWEST.get(bits, 0) else DOUBLE


def _sampled_fractions(values: Array) -> Floats:
    """Return the magnitudes of some values that are not whole, in order."""
    if values.dtype.kind != "f":
        return np.empty(0)
    sample = np.abs(values.flat[:: max(values.size // SAMPLED, 1) | 1], dtype=float)
    return np.sort(sample[sample != np.floor(sample)])


def _bits_of(fractions: Floats) -> int:
    """Return the precision that these look to have been rounded to.

    Multiples of 1/256 and their like are exact: the small ones among those have fewer bits, and lie on no finer a grid
    than the large ones.
    """
    if not len(fractions):
        return DOUBLE
    mantissas, exponents = np.frexp(fractions)
    digits = (mantissas * 2.0**DOUBLE).astype(np.int64)
    bits = DOUBLE - np.log2(digits & -digits)
    most = next((most for most in _FEWEST if bits.max() <= most), DOUBLE)
    if most == DOUBLE or len(bits) < _FEWEST[most]:
        return most if bits.max() >= most - 3 else DOUBLE
    lowest_bits, quarter = exponents - bits, len(bits) // 4
    if most <= HALF and lowest_bits[:quarter].min() >= lowest_bits[-quarter:].min():
        return DOUBLE
    return most if np.median(bits[:quarter]) >= most - 3 else DOUBLE


def assumed_noise(bits: int, norm: float) -> float:
    """Return a bound on the Frobenius norm of the rounding of values that have this norm."""
    return 0.0 if bits == DOUBLE else max(2.0**-bits, rank_tolerance(SINGLE)) * norm


def rank_tolerance(bits: int) -> float:
    """Return the share of the largest singular value that rounding to so many bits may give to a zero one."""
    return max(2.0 ** (1 - bits), SINGLE_ULPS * 2.0 ** (1 - SINGLE))
