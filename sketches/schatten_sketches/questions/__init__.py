"""What can be asked of a matrix. Each question is a function of its spectrum, and checks its own parameters."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar, Literal, get_args

import numpy as np

from schatten_sketches.arrays import Array, Floats
from schatten_sketches.errors import InvalidInput
from schatten_sketches.questions.functions import FUNCTIONS
from schatten_sketches.questions.spectrum import Spectrum
from schatten_sketches.spec import INDEX_LIMIT, whole_number

Method = Literal["cycles", "spectrum", "embedding"]
Metric = Literal["trace", "ratio"]
DEFAULT_CONFIDENCE = 0.95
MAX_SINGULAR_VALUES, MAX_VECTORS, MAX_KEYS, MAX_FACTORS = 10_000, 20, 1000, 1000
TIE = 1e-11  # by which rounding may leave some components short of a share that they hold exactly


@dataclass(frozen=True)
class Question:
    route: ClassVar[str]

    def of(self, spectrum: Spectrum) -> float:
        """Return the answer for a spectrum that is not empty."""
        raise NotImplementedError


@dataclass(frozen=True)
class Schatten(Question):
    route = "schatten"
    p: float

    def __post_init__(self) -> None:
        _require("p", self.p, isinstance(self.p, Real) and self.p > 0, "a number above 0, or inf")

    def of(self, spectrum: Spectrum) -> float:
        if self.p == math.inf:
            return spectrum.top
        total = spectrum.counts @ (spectrum.values / spectrum.top) ** self.p
        with np.errstate(over="ignore"):
            root = total ** (0.5 / self.p)  # in two halves: the root alone may overflow where the norm does not
            return float(spectrum.top * root * root if np.isinf(root * root) else spectrum.top * total ** (1 / self.p))


@dataclass(frozen=True)
class KyFan(Question):
    route = "ky-fan"
    k: int

    def __post_init__(self) -> None:
        whole_number("k", self.k, 1, INDEX_LIMIT)

    def of(self, spectrum: Spectrum) -> float:
        before = np.cumsum(spectrum.counts) - spectrum.counts
        return float(np.clip(float(self.k) - before, 0, spectrum.counts) @ spectrum.values)


@dataclass(frozen=True)
class Rank(Question):
    route = "rank"
    tol: float | None = None
    rtol: float | None = None

    def __post_init__(self) -> None:
        if self.tol is not None and self.rtol is not None:
            raise InvalidInput("give tol or rtol, not both")
        for name, value in (("tol", self.tol), ("rtol", self.rtol)):
            valid = value is None or (isinstance(value, Real) and 0 <= value < math.inf)
            _require(name, value, valid, "a finite number, 0 or more")

    def threshold(self, top: float) -> float:
        return self.tol or (self.rtol or 0) * top

    def of(self, spectrum: Spectrum) -> float:
        return float(spectrum.counts[spectrum.values > self.threshold(spectrum.top)].sum())


@dataclass(frozen=True)
class Components(Question):
    """The fewest singular values whose squares hold a share of the sum of all the squares."""

    route = "components"
    share: float

    def __post_init__(self) -> None:
        valid = isinstance(self.share, Real) and not isinstance(self.share, bool) and 0 < self.share <= 1
        _require("share", self.share, valid, "above 0 and at most 1, such as 0.9")

    def of(self, spectrum: Spectrum) -> float:
        squares = np.square(spectrum.values / spectrum.top)
        energies = spectrum.counts * squares
        last = int(self.is_reached(energies, energies).argmax())
        lacking = self.share * energies.sum() * (1 - TIE) - energies[:last].sum()
        return float(spectrum.counts[:last].sum() + np.clip(np.ceil(lacking / squares[last]), 1, spectrum.counts[last]))

    def is_reached(self, kept: Floats, left_out: Floats) -> Array:
        """Say for each count whether so many of the first energies hold the share, beside the rest of the second."""
        heads, tails = np.cumsum(kept), np.append(np.cumsum(left_out[:0:-1])[::-1], 0)
        return heads >= self.share * (heads + tails) * (1 - TIE)


@dataclass(frozen=True)
class StableRank(Question):
    route = "stable-rank"

    def of(self, spectrum: Spectrum) -> float:
        return float(spectrum.counts @ (spectrum.values / spectrum.top) ** 2)


@dataclass(frozen=True)
class Entropy(Question):
    route = "entropy"

    def of(self, spectrum: Spectrum) -> float:
        return _entropy(spectrum, 2)


@dataclass(frozen=True)
class EffectiveRank(Question):
    route = "effective-rank"

    def of(self, spectrum: Spectrum) -> float:
        return math.exp(_entropy(spectrum, 1))


@dataclass(frozen=True)
class SpectralSum(Question):
    route = "spectral-sum"
    f: str
    c: float = 1.0
    alpha: float | None = None

    def __post_init__(self) -> None:
        _require("f", self.f, self.f in FUNCTIONS, f"one of {', '.join(FUNCTIONS)}")
        _require("c", self.c, isinstance(self.c, Real) and 1e-100 <= self.c <= 1e100, "from 1e-100 to 1e100")
        if FUNCTIONS[self.f].shrinker:
            valid = self.alpha is None or (isinstance(self.alpha, Real) and 0 < self.alpha <= 1)
            _require("alpha", self.alpha, valid, "the ratio of the short side to the long one, above 0 and at most 1")
        elif self.alpha is not None:
            raise InvalidInput(f"alpha belongs to the shrinkers; {self.f} takes only c")

    def of(self, spectrum: Spectrum) -> float:
        function = FUNCTIONS[self.f]
        terms = function.formula(spectrum.values / self.c, *([self.alpha or 1.0] if function.shrinker else []))
        return float(spectrum.counts @ terms) * self.c**function.degree


@dataclass(frozen=True)
class SingularValues(Question):
    """The k largest singular values. Its answer is a list."""

    route = "singular-values"
    k: int

    def __post_init__(self) -> None:
        whole_number("k", self.k, 1, MAX_SINGULAR_VALUES)


@dataclass(frozen=True)
class SingularVectors(Question):
    """Up to `limit` rows and columns behind each of the k largest values."""

    route = "singular-vectors"
    k: int = 1
    limit: int = 10

    def __post_init__(self) -> None:
        whole_number("k", self.k, 1, MAX_VECTORS)
        whole_number("limit", self.limit, 1, MAX_KEYS)


@dataclass(frozen=True)
class Svd(Question):
    """The k largest singular values with their vectors, as arrays. It needs a matrix that is held exactly."""

    route = "svd"
    k: int

    def __post_init__(self) -> None:
        whole_number("k", self.k, 1, MAX_FACTORS)


@dataclass(frozen=True)
class Query:
    """A question, and how it is to be answered."""

    question: Question
    confidence: float = DEFAULT_CONFIDENCE
    method: Method | None = None
    center: bool = False
    """The mean row is subtracted first."""

    def __post_init__(self) -> None:
        _require_level_and_center(self.confidence, self.center)
        methods = get_args(Method)
        _require("method", self.method, self.method in (None, *methods), f"one of {', '.join(methods)}")


@dataclass(frozen=True)
class Distance:
    """The distance between two matrices of whole rows. It is not a `Question`, since a spectrum cannot answer it."""

    metric: Metric = "trace"
    confidence: float = DEFAULT_CONFIDENCE
    center: bool = False

    def __post_init__(self) -> None:
        _require("metric", self.metric, self.metric in get_args(Metric), "trace or ratio")
        _require_level_and_center(self.confidence, self.center)


def _require_level_and_center(confidence: float, center: bool) -> None:
    valid = isinstance(confidence, Real) and 0 < confidence < 1
    _require("confidence", confidence, valid, "between 0 and 1, such as 0.95")
    _require("center", center, isinstance(center, bool | np.bool_), "true or false")


def _entropy(spectrum: Spectrum, power: int) -> float:
    """Return −Σ q ln q, with q proportional to σ^power."""
    logs = power * (np.log(spectrum.values) - math.log(spectrum.top))
    weights = spectrum.counts * np.exp(logs)
    return float(np.log(weights.sum()) - weights @ logs / weights.sum())


def _require(name: str, value: object, valid: bool, wanted: str) -> None:
    if not valid:
        raise InvalidInput(f"{name} must be {wanted}, not {value!r}")
