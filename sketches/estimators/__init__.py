"""From a sketch's numbers to answers. Every estimator is a pure function of a state, and does no I/O."""

from collections.abc import Callable

import numpy as np

from sketches.estimators.atoms import in_whole_counts
from sketches.estimators.estimator import Estimator
from sketches.estimators.general import GeneralEstimator
from sketches.estimators.semidefinite import PsdDifferenceEstimator, PsdEstimator, RowsEstimator
from sketches.estimators.solver import solve
from sketches.estimators.sparse import SparseEstimator
from sketches.kinds import kind_of
from sketches.spec import Spec
from sketches.state import State


def _psd_estimator(state: State, version: int) -> Estimator:
    return (PsdDifferenceEstimator if state.difference else PsdEstimator)(state, version)


_ESTIMATORS: dict[str, Callable[[State, int], Estimator]] = {
    "general": GeneralEstimator,
    "psd": _psd_estimator,
    "sparse": SparseEstimator,
    "rows": RowsEstimator,
}


def compile_estimators() -> None:
    """Spares the first query the wait for the compiler, or for its cache."""
    solve(np.ones((1, 1)), np.ones(1), np.zeros(1), 0.0, np.zeros(1))
    in_whole_counts(np.ones(1), np.ones(1), np.zeros(1, np.int64), np.ones(1), True)
    kind_of(Spec())


def estimator_of(state: State, version: int) -> Estimator:
    """The state must not change while the estimator is in use."""
    return _ESTIMATORS[state.spec.kind](state, version)
