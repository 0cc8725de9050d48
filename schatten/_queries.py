"""The query methods that a local sketch and a remote matrix share."""

import math
from typing import Any, Generic, TypedDict, TypeVar, Unpack

from schatten_sketches import questions
from schatten_sketches.answer import Answer, SingularVector
from schatten_sketches.questions import Method, Query, Question


class How(TypedDict, total=False):
    confidence: float
    """The level of the interval: 0.95 by default."""
    method: Method | None
    """Forces an estimator."""
    center: bool
    """For whole rows: subtracts their mean first."""


Result = TypeVar("Result")

_NAMED_POWERS = {"nuc": 1, "fro": 2, "inf": math.inf}


class Questions(Generic[Result]):
    """The questions with one answer. Each method also takes `confidence`, `method` and `center`.

    In the examples, `matrix` is diagonal, with the entries 4 and 3.
    """

    def _result(self, query: Query) -> Result:
        raise NotImplementedError

    def _one(self, question: Question, how: How) -> Result:
        return self._result(Query(question, **how))

    def schatten(self, p: float | str, **how: Unpack[How]) -> Result:
        """Return (Σσ^p)^(1/p), for any p > 0 or inf. As in numpy, "nuc" is 1 and "fro" is 2.

        >>> print(f"{matrix.schatten(1):.3g}")
        7
        """
        return self._one(questions.Schatten(_NAMED_POWERS.get(p.lower(), p) if isinstance(p, str) else p), how)  # type: ignore[arg-type]

    def ky_fan(self, k: int, **how: Unpack[How]) -> Result:
        """Return the sum of the k largest singular values.

        >>> print(f"{matrix.ky_fan(1):.3g}")
        4
        """
        return self._one(questions.KyFan(k), how)

    def rank(self, tol: float | None = None, rtol: float | None = None, **how: Unpack[How]) -> Result:
        """Return the number of singular values above `tol`, or above `rtol` times the largest.

        By default, the threshold is the level of rounding error.

        >>> print(f"{matrix.rank(tol=3.5):.3g}")
        1
        """
        return self._one(questions.Rank(tol, rtol), how)

    def stable_rank(self, **how: Unpack[How]) -> Result:
        """Return Σσ² / σ₁²: a rank that small singular values barely move.

        >>> print(f"{matrix.stable_rank():.3g}")
        1.56
        """
        return self._one(questions.StableRank(), how)

    def entropy(self, **how: Unpack[How]) -> Result:
        """Return −Σ q ln q, with q = σ² / Σσ².

        >>> print(f"{matrix.entropy():.3g}")
        0.653
        """
        return self._one(questions.Entropy(), how)

    def effective_rank(self, **how: Unpack[How]) -> Result:
        """Return exp(−Σ q ln q), with q = σ / Σσ.

        >>> print(f"{matrix.effective_rank():.3g}")
        1.98
        """
        return self._one(questions.EffectiveRank(), how)

    def spectral_sum(self, f: str, c: float = 1.0, alpha: float | None = None, **how: Unpack[How]) -> Result:
        """Return Σ f(σ), for an M-estimator with scale c, or a shrinker with noise level c and aspect ratio alpha.

        >>> print(f"{matrix.spectral_sum('huber', c=10):.3g}")
        12.5
        """
        return self._one(questions.SpectralSum(f, c, alpha), how)


class Queries(Questions[Answer]):
    """The questions on one matrix, among them those whose answer is a list."""

    def _answers(self, query: Query) -> list[Any]:
        raise NotImplementedError

    def _result(self, query: Query) -> Answer:
        return self._answers(query)[0]

    def singular_values(self, k: int, **how: Unpack[How]) -> list[Answer]:
        """Return the k largest singular values, each with its own interval.

        >>> [round(float(value), 6) for value in matrix.singular_values(2)]
        [4.0, 3.0]
        """
        return list(self._answers(Query(questions.SingularValues(k), **how)))

    def singular_vectors(self, k: int = 1, limit: int = 10, **how: Unpack[How]) -> list[SingularVector]:
        """Return up to `limit` of the rows and of the columns behind each of the k largest values.

        >>> matrix.singular_vectors()[0].rows
        [(0, 1.0)]
        """
        return list(self._answers(Query(questions.SingularVectors(k, limit), **how)))

    def plot(self, k: int = 200, axes: Any = None, **how: Unpack[How]) -> Any:
        """Draw the k largest singular values and their band, on these axes or pyplot's. It needs matplotlib."""
        from schatten._plots import plot_spectrum

        return plot_spectrum(self.singular_values(k, **how), axes)
