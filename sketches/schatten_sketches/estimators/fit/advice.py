"""Advice on the size that would narrow a wide answer. benchmarks/unresolved.py tests the sizes that it names."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from schatten_sketches.answer import WIDE
from schatten_sketches.estimators.fit import rank
from schatten_sketches.estimators.fit.occupancy import Count
from schatten_sketches.estimators.spectra import Spectra
from schatten_sketches.questions import DEFAULT_CONFIDENCE, KyFan, Question, Rank, Schatten, SingularValues
from schatten_sketches.questions.spectrum import Spectrum
from schatten_sketches.spec import DEFAULT_MAX_BYTES, Spec
from schatten_sketches.state import State, entry_limit, state_bytes

SIZES = sorted({*(2**n for n in range(5, 13)), *(3 * 2**n for n in range(4, 11)), 4992})
HIDDEN = 3.0  # times the sketch's noise: a value that may hide under it
RESOLVED = 0.8 * math.log(WIDE)  # the log width that a size must be expected to reach


def for_the_rank(state: State, live: Count) -> str:
    for spec in _larger(state.spec):
        if rank.is_low(int(live.upper(2)), [side for side in spec.sides if not side.whole]):
            return f"Size {max(spec.sizes)} would count it."
    for spec in _larger(state.spec):
        if _holds_all(spec, state):
            return f"Size {max(spec.sizes)} would hold every entry, which usually resolves it."
    return "No size within the limit on a sketch is sure to count it."


def for_a_sum(state: State, question: Question, spectra: Spectra, exponent: float, size: int) -> str:
    """Return a sentence that names the size which should resolve a question other than the plain rank.

    The interval's log width falls no faster than a power of the size, nor than the values that may hide under the noise
    do. Those matter most if the truth is at the interval's lower end, so a size is checked there too.
    """
    question = KyFan(question.k) if isinstance(question, SingularValues) else question
    _, lower, upper = spectra.interval(question, DEFAULT_CONFIDENCE)
    width = math.log(upper / lower) if lower > 0 else math.inf
    rate = (1.0 if question.p > 2 else min(question.p, 1) / 2) if isinstance(question, Schatten) else 0.5
    possible = [spectra.centre, *spectra.candidates(question, DEFAULT_CONFIDENCE)]
    flattest = min((one for one in possible if one.top), key=Schatten(4).of)
    possible_size = None
    for spec in _larger(state.spec):
        larger = max(spec.sizes)
        if _holds_all(spec, state) and not isinstance(question, Rank):
            return f"Size {larger} would hold every entry, and resolve it."
        if max(width * (size / larger) ** rate, _hidden_width(question, spectra.centre, exponent, larger)) <= RESOLVED:
            if _hidden_width(question, flattest, exponent, larger) <= RESOLVED:
                return f"Size {larger} should resolve it."
            possible_size = possible_size or larger
    if possible_size:
        return f"Size {possible_size} or more may resolve it, unless the singular values are all alike."
    return "No size within the limit on a sketch is likely to resolve it."


def _holds_all(spec: Spec, state: State) -> bool:
    return not spec.traits.takes_rows and state.terms <= entry_limit(spec)


def _larger(spec: Spec) -> Iterator[Spec]:
    """Yield the larger specs that a service accepts by default."""
    smallest = min(side.size for side in spec.sides if not side.whole)
    larger = (replace(spec, size=size) for size in SIZES if size > smallest)
    return (one for one in larger if state_bytes(one) <= DEFAULT_MAX_BYTES)


def _hidden_width(question: Question, centre: Spectrum, exponent: float, size: int) -> float:
    """Return how much the values that could hide at this size would change the log of the centre's answer.

    σ is d to the power `exponent`.
    """
    d = (centre.values / centre.top) ** (1 / exponent)
    noise = float(centre.counts @ d) / size
    for _ in range(10):  # the values that stand out of the noise are no part of it
        noise = float(centre.counts @ np.minimum(d, noise)) / size
    lone = HIDDEN * noise
    hidden = [(lone, min(getattr(question, "k", 1), size // 32))]
    if isinstance(question, Schatten) and 2 < question.p < 4:  # many smaller values, with the same Σ d² as that one
        hidden.append((lone * HIDDEN / size, math.ceil((size / HIDDEN) ** 2)))
    without = question.of(centre)
    with_them = (question.of(centre.plus(centre.top * value**exponent, count)) for value, count in hidden)
    return max(abs(math.log(one / without)) if min(without, one) > 0 else math.inf for one in with_them)
