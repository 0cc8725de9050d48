"""The precision of the numbers that go into a sum. It shows in their bits, whatever type or text they came in."""

import numpy as np

from sketches.arrays import Array

DOUBLE, SINGLE, HALF, BFLOAT = 53, 24, 11, 8  # significant bits
SAMPLED = 256  # values of a batch
_FEWEST = {BFLOAT: 64, HALF: 64, SINGLE: 8}  # values that are not whole, before their bits are any evidence
SINGLE_ULPS = 16  # of error, since such values were usually computed in that precision, and not only rounded to it


def precision_of(values: Array) -> int:
    """Return the significant bits of the floats that these values have been rounded to.

    Whole numbers are exact, and so are multiples of 1/256 and their like: the small ones among those have fewer bits,
    and lie on no finer a grid than the large ones.
    """
    if values.dtype.kind != "f" or values.size < _FEWEST[SINGLE]:
        return DOUBLE
    sample = np.abs(values.flat[:: max(values.size // SAMPLED, 1) | 1], dtype=float)
    if len(fractions := sample[sample != np.floor(sample)]) < _FEWEST[SINGLE]:
        return DOUBLE
    mantissas, exponents = np.frexp(np.sort(fractions))
    digits = (mantissas * 2.0**DOUBLE).astype(np.int64)
    bits, quarter = DOUBLE - np.log2(digits & -digits), len(digits) // 4
    lowest_bits = exponents - bits
    if bits.max() <= HALF and lowest_bits[:quarter].min() >= lowest_bits[-quarter:].min():
        return DOUBLE
    for most, fewest in _FEWEST.items():
        if bits.max() <= most:
            return most if len(bits) >= fewest and np.median(bits[:quarter]) >= most - 3 else DOUBLE
    return DOUBLE


def rank_tolerance(bits: int) -> float:
    """Return the share of the largest singular value that rounding to so many bits may give to a zero one."""
    return max(2.0 ** (1 - bits), SINGLE_ULPS * 2.0 ** (1 - SINGLE))
