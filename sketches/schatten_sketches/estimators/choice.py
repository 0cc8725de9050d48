"""The estimator for each kind and form. This imports scipy, which a small matrix can do without."""

from schatten_sketches.estimators.entries.estimator import EntriesEstimator
from schatten_sketches.estimators.entries.held import Held
from schatten_sketches.estimators.entries.semidefinite import looks_semidefinite
from schatten_sketches.estimators.estimator import Estimator
from schatten_sketches.estimators.fit.general import GeneralEstimator
from schatten_sketches.estimators.fit.semidefinite import PSD_RTOL, PsdDifferenceEstimator, PsdEstimator, RowsEstimator
from schatten_sketches.estimators.sampling.sparse import SparseEstimator
from schatten_sketches.state import State


def of_sketch(state: State, version: int) -> Estimator:
    psd = PsdDifferenceEstimator if state.difference else PsdEstimator
    kinds = {"general": GeneralEstimator, "psd": psd, "sparse": SparseEstimator, "rows": RowsEstimator}
    return kinds[state.spec.kind](state.sketched(), version)


def of_entries(state: State, held: Held, version: int) -> Estimator:
    if not state.spec.traits.semidefinite:
        return EntriesEstimator(state, held, version)
    semidefinite = looks_semidefinite(held.entries, held.floor, PSD_RTOL, state.spec.seed)
    if not semidefinite:  # refuse it if its sketch would be refused; otherwise treat it as a general matrix
        by_sketch = of_sketch(state, version)
        assert isinstance(by_sketch, PsdEstimator)
        by_sketch.require_semidefinite()
    return EntriesEstimator(state, held, version, semidefinite and not state.difference)
