"""From a sketch's numbers to answers. Every estimator is a pure function of a state, and does no I/O."""

from collections.abc import Callable

import numpy as np

from sketches.batch import Updates
from sketches.estimators.estimator import Estimator
from sketches.estimators.fit.general import GeneralEstimator
from sketches.estimators.fit.semidefinite import PsdDifferenceEstimator, PsdEstimator, RowsEstimator
from sketches.estimators.sampling.sparse import SparseEstimator
from sketches.questions import Query, Schatten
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
    """Spares the first query the wait for the compiler, its cache and fresh memory, by answering one."""
    state, index = State.zero(Spec()), np.arange(10_000)
    state.absorb(Updates(index, index, 1.0 + index))
    estimator_of(state, 0).answer(Query(Schatten(1)))


def estimator_of(state: State, version: int) -> Estimator:
    """The state must not change while the estimator is in use."""
    return _ESTIMATORS[state.spec.kind](state, version)
