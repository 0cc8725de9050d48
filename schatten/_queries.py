"""The query methods that a local sketch and a remote matrix share."""

import math
from typing import Any, Generic, TypedDict, TypeVar, Unpack

from schatten_sketches import questions
from schatten_sketches.answer import Answer, SingularVector
from schatten_sketches.factors import Factors
from schatten_sketches.questions import Method, Query, Question


class QueryOptions(TypedDict, total=False):
    confidence: float
    """The level of the interval: 0.95 by default."""
    method: Method | None
    """Forces an estimator."""
    center: bool
    """For kind "rows": subtracts the mean row from every row first."""


Result = TypeVar("Result")

_NAMED_POWERS = {"nuc": 1, "fro": 2, "inf": math.inf}


class ScalarQueries(Generic[Result]):
    """The queries that ask for one number. Each method also takes `confidence`, `method` and `center`.

    In the examples, `matrix` is diagonal, with the entries 4 and 3.
    """

    def _result(self, query: Query) -> Result:
        raise NotImplementedError

    def _one(self, question: Question, options: QueryOptions) -> Result:
        return self._result(Query(question, **options))

    def schatten(self, p: float | str, **options: Unpack[QueryOptions]) -> Result:
        """Return (Σσ^p)^(1/p), for any p > 0 or inf. As in numpy, "nuc" is 1 and "fro" is 2.

        >>> print(f"{matrix.schatten(1):.3g}")
        7
        """
        return self._one(questions.Schatten(_NAMED_POWERS.get(p.lower(), p) if isinstance(p, str) else p), options)  # type: ignore[arg-type]

    def ky_fan(self, k: int, **options: Unpack[QueryOptions]) -> Result:
        """Return the sum of the k largest singular values.

        >>> print(f"{matrix.ky_fan(1):.3g}")
        4
        """
        return self._one(questions.KyFan(k), options)

    def rank(self, tol: float | None = None, rtol: float | None = None, **options: Unpack[QueryOptions]) -> Result:
        """Return the number of singular values above `tol`, or above `rtol` times the largest.

        By default, the threshold is the level of rounding error.

        >>> print(f"{matrix.rank(tol=3.5):.3g}")
        1
        """
        return self._one(questions.Rank(tol, rtol), options)

    def components(self, share: float, **options: Unpack[QueryOptions]) -> Result:
        """Return the fewest singular values whose squares hold this share of the squared Frobenius norm.

        >>> print(f"{matrix.components(0.6):.3g}")
        1
        """
        return self._one(questions.Components(share), options)

    def stable_rank(self, **options: Unpack[QueryOptions]) -> Result:
        """Return Σσ² / σ₁²: a rank that small singular values barely move.

        >>> print(f"{matrix.stable_rank():.3g}")
        1.56
        """
        return self._one(questions.StableRank(), options)

    def entropy(self, **options: Unpack[QueryOptions]) -> Result:
        """Return −Σ q ln q, with q = σ² / Σσ².

        >>> print(f"{matrix.entropy():.3g}")
        0.653
        """
        return self._one(questions.Entropy(), options)

    def effective_rank(self, **options: Unpack[QueryOptions]) -> Result:
        """Return exp(−Σ q ln q), with q = σ / Σσ.

        >>> print(f"{matrix.effective_rank():.3g}")
        1.98
        """
        return self._one(questions.EffectiveRank(), options)

    def spectral_sum(
        self, f: str, c: float = 1.0, alpha: float | None = None, **options: Unpack[QueryOptions]
    ) -> Result:
        """Return Σ f(σ): the sum, over the singular values, of the function that `f` names.

        `f` may name the loss of an M-estimator with scale `c`: "huber", "tukey", "cauchy", "welsch", "fair",
        "geman-mcclure" or "l1-l2". Or it may name a Gavish–Donoho shrinker with noise level `c`: "shrink-frobenius",
        "shrink-operator" or "shrink-nuclear". A shrinker also takes `alpha`, the matrix's short side over its long one.

        >>> print(f"{matrix.spectral_sum('huber', c=10):.3g}")
        12.5
        """
        return self._one(questions.SpectralSum(f, c, alpha), options)


class MatrixQueries(ScalarQueries[Answer]):
    """All the queries on one matrix: the scalar ones, and those that return a list or draw a plot."""

    def _answers(self, query: Query) -> list[Any]:
        raise NotImplementedError

    def _result(self, query: Query) -> Answer:
        return self._answers(query)[0]

    def singular_values(self, k: int, **options: Unpack[QueryOptions]) -> list[Answer]:
        """Return the k largest singular values, each with its own interval.

        >>> [round(float(value), 6) for value in matrix.singular_values(2)]
        [4.0, 3.0]
        """
        return list(self._answers(Query(questions.SingularValues(k), **options)))

    def singular_vectors(self, k: int = 1, limit: int = 10, **options: Unpack[QueryOptions]) -> list[SingularVector]:
        """Return the k largest singular values, each with the largest entries of its left and right singular vectors.

        They are in `rows` and `cols`: up to `limit` (key, weight) pairs in each, the heaviest first.

        >>> matrix.singular_vectors()[0].rows
        [(0, 1.0)]
        """
        return list(self._answers(Query(questions.SingularVectors(k, limit), **options)))

    def svd(self, k: int, *, center: bool = False) -> Factors:
        """Return the k largest singular values and their vectors as arrays: `u`, `s` and `vt`, with `rows` and `cols`.

        The matrix must be held exactly. For kind "rows" there is no `u`, and with `center`, `vt` has the principal
        components.

        >>> matrix.svd(1).vt
        array([[1., 0.]])
        """
        return self._answers(Query(questions.Svd(k), center=center))[0]

    def plot(self, k: int = 200, axes: Any = None, **options: Unpack[QueryOptions]) -> Any:
        """Plot the k largest singular values, with their confidence intervals as a shaded band.

        A line marks where the resolved values end, and those after it are dotted.

        It draws on `axes`, or by default on pyplot's current axes, and returns them. It needs matplotlib.
        """
        from schatten._plots import plot_spectrum

        return plot_spectrum(self.singular_values(k, **options), axes)
