"""The size at which a wide answer would be resolved. benchmarks/unresolved.py tries the sizes that it names."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sketches.answer import WIDE
from sketches.batch import Updates
from sketches.estimators.fit import rank
from sketches.estimators.fit.occupancy import Count
from sketches.estimators.spectra import Spectra
from sketches.kinds import kind_of
from sketches.questions import DEFAULT_CONFIDENCE, KyFan, Question, Rank, Schatten, SingularValues
from sketches.spec import DEFAULT_MAX_BYTES, Spec
from sketches.spectrum import Spectrum
from sketches.state import State, entry_limit, state_bytes

SIZES = sorted({*(2**n for n in range(5, 13)), *(3 * 2**n for n in range(4, 11)), 4992})
HIDDEN = 3.0  # times the sketch's noise: a value that may hide under it
SAFETY = 0.8  # of the log width that counts as resolved


def for_the_rank(state: State, live: Count) -> str:
    for spec in _larger(state.spec):
        if rank.is_low(int(live.upper(2)), [side for side in spec.sides if not side.whole]):
            return f"Size {max(spec.sizes)} would count it."
    return "No size within the limit on a sketch is sure to count it."


def for_a_sum(state: State, question: Question, spectra: Spectra, exponent: float, size: int) -> str:
    """The log width falls no faster than a power of the size, nor than the values that may hide under the noise do."""
    question = KyFan(question.k) if isinstance(question, SingularValues) else question
    _, lower, upper = spectra.interval(question, DEFAULT_CONFIDENCE)
    width = math.log(upper / lower) if lower > 0 else math.inf
    rate = (1.0 if question.p > 2 else min(question.p, 1) / 2) if isinstance(question, Schatten) else 0.5
    entries = state.updates * (1 + state.spec.symmetric) if kind_of(state.spec).takes is Updates else math.inf
    for spec in _larger(state.spec):
        larger = max(spec.sizes)
        if entries <= entry_limit(spec) and not isinstance(question, Rank):
            return f"Size {larger} would hold every entry, and resolve it."
        expected = max(width * (size / larger) ** rate, _hidden_width(question, spectra.centre, exponent, larger))
        if expected <= SAFETY * math.log(WIDE):
            return f"Size {larger} should resolve it."
    return "No size within the limit on a sketch is likely to resolve it."


def _larger(spec: Spec) -> Iterator[Spec]:
    """Those that a service accepts by default."""
    smallest = min(side.size for side in spec.sides if not side.whole)
    larger = (replace(spec, size=size) for size in SIZES if size > smallest)
    return (one for one in larger if state_bytes(one) <= DEFAULT_MAX_BYTES)


def _hidden_width(question: Question, centre: Spectrum, exponent: float, size: int) -> float:
    """Between the centre, and the same with the values that could hide at this size. σ is d to the power `exponent`."""
    d = (centre.values / centre.top) ** (1 / exponent)
    noise = float(centre.counts @ d) / size
    for _ in range(10):  # the values that stand out of the noise are no part of it
        noise = float(centre.counts @ np.minimum(d, noise)) / size
    hidden = centre.plus(centre.top * (HIDDEN * noise) ** exponent, min(getattr(question, "k", 1), size // 32))
    without, with_them = question.of(centre), question.of(hidden)
    return abs(math.log(with_them / without)) if min(without, with_them) > 0 else math.inf
