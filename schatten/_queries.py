"""The query methods that a local sketch and a remote matrix share."""

from typing import Any, Generic, TypedDict, TypeVar, Unpack

from sketches import questions
from sketches.answer import Answer, SingularVector
from sketches.questions import Method, Query, Question


class How(TypedDict, total=False):
    confidence: float
    """The level of the interval: 0.95 by default."""
    method: Method | None
    """Forces an estimator."""


Result = TypeVar("Result")


class Questions(Generic[Result]):
    """Each method also takes `confidence` and `method`."""

    def _result(self, query: Query) -> Result:
        raise NotImplementedError

    def _one(self, question: Question, how: How) -> Result:
        return self._result(Query(question, **how))

    def schatten(self, p: float, **how: Unpack[How]) -> Result:
        """(Σσ^p)^(1/p), for any p > 0 or inf."""
        return self._one(questions.Schatten(p), how)

    def ky_fan(self, k: int, **how: Unpack[How]) -> Result:
        """The sum of the k largest singular values."""
        return self._one(questions.KyFan(k), how)

    def rank(self, tol: float | None = None, rtol: float | None = None, **how: Unpack[How]) -> Result:
        """The count of singular values above `tol`, or above `rtol` times the largest; by default, above rounding."""
        return self._one(questions.Rank(tol, rtol), how)

    def stable_rank(self, **how: Unpack[How]) -> Result:
        """Σσ² / σ₁²: a rank that small singular values barely move."""
        return self._one(questions.StableRank(), how)

    def entropy(self, **how: Unpack[How]) -> Result:
        """−Σ q ln q, with q = σ² / Σσ²."""
        return self._one(questions.Entropy(), how)

    def effective_rank(self, **how: Unpack[How]) -> Result:
        """exp(−Σ q ln q), with q = σ / Σσ."""
        return self._one(questions.EffectiveRank(), how)

    def spectral_sum(self, f: str, c: float = 1.0, alpha: float | None = None, **how: Unpack[How]) -> Result:
        """Σ f(σ), for a named M-estimator with scale c, or a shrinker with noise level c and aspect ratio alpha."""
        return self._one(questions.SpectralSum(f, c, alpha), how)


class Queries(Questions[Answer]):
    """On one matrix."""

    def _answers(self, query: Query) -> list[Any]:
        raise NotImplementedError

    def _result(self, query: Query) -> Answer:
        return self._answers(query)[0]

    def singular_values(self, k: int, **how: Unpack[How]) -> list[Answer]:
        """The k largest, each with its own interval."""
        return list(self._answers(Query(questions.SingularValues(k), **how)))

    def singular_vectors(self, k: int = 1, limit: int = 10, **how: Unpack[How]) -> list[SingularVector]:
        """For each of the k largest values, up to `limit` of the rows and of the columns behind it."""
        return list(self._answers(Query(questions.SingularVectors(k, limit), **how)))
