"""Standardises a series' forecast errors. Every detector uses this one step.

The error is divided by the series' own mean absolute error. Slow events show in moving averages of the result over
about 6 and 24 windows, as in the EWMA control chart (Roberts, 1959). Each is divided by its own mean magnitude.
The result is called z. For normal noise, z = 5 is four standard deviations.
"""

import math
from typing import Any

import numpy as np

from schatten_sketches.compiled import inlined

SPANS = (6, 24)  # windows in the moving averages
MAX_AVERAGED = 4.0  # the largest z that enters a moving average, so that one spike is not also a slow event
NOTABLE = 2.0  # the z from which a sentence calls a window high or low
POISSON_ERROR = 0.4  # the mean absolute error of a Poisson count's square root
ANSCOMBE = 0.375  # added to a count before its root is taken, which steadies the variance of small ones
MIN_RELATIVE_ERROR = 0.04  # of a root. So a perfectly steady total must still change by about two fifths
MIN_ROOT, MAX_ROOT = 1e-30, 1e30  # the range of the records' single precision

SERIES: list[Any] = [
    ("count", "f4"),  # of the errors so far
    ("error", "f4"),  # their mean magnitude
    ("averages", "f4", len(SPANS)),
    ("average_sizes", "f4", len(SPANS)),
    ("run", "i4"),  # the latest errors in a row that were notable and had one sign, with that sign
]
"""The fields that a record needs for `standardise`."""


@inlined
def root_of(value: float, unit: float) -> float:
    """Return a value on the scale on which it is forecast. `unit` is the size of one count."""
    return min(math.sqrt(value + ANSCOMBE * unit), MAX_ROOT)


@inlined
def value_of(root: float, unit: float) -> float:
    return max(np.float64(root) ** 2 - ANSCOMBE * unit, 0.0)


@inlined
def chance_error(unit: float) -> float:
    """Return the mean error that a root has by chance alone."""
    return max(POISSON_ERROR * math.sqrt(unit), MIN_ROOT)


@inlined
def standardise(series: Any, error: float, min_scale: float, max_learned: float, memory: float) -> tuple[float, float]:
    """Learn an error. Return its z, with its sign, and the error as far as it was learned.

    The mean error counts as at least `min_scale`, and is a mean over about `memory` windows. It learns at most
    `max_learned` times itself from one window, so that an event does not hide the next.
    """
    series["count"] += 1
    rate = max(1 / series["count"], 1 / memory)
    scale = max(series["error"], min_scale)
    single, sign = error / scale, (error > 0) - (error < 0)
    learned = sign * min(abs(error), max_learned * scale)
    series["error"] += rate * (abs(learned) - series["error"])
    series["run"] = sign + (series["run"] if series["run"] * sign > 0 else 0) if abs(single) > NOTABLE else 0

    largest = abs(single)
    for i, span in enumerate(SPANS):
        average = series["averages"][i]
        average += 2 / (span + 1) * (sign * min(abs(single), MAX_AVERAGED) - average)
        size = series["average_sizes"][i]
        largest = max(largest, sign * average / max(size, 1 / math.sqrt(span)))
        series["averages"][i], series["average_sizes"][i] = average, size + rate * (abs(average) - size)
    return sign * largest, learned


@inlined
def skip(series: Any, windows: int) -> None:
    """Let some windows pass in which the series had no value."""
    if windows > 0:
        series["run"] = 0
        for i, span in enumerate(SPANS):
            series["averages"][i] *= math.exp(-2 * windows / span)
