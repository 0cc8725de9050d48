"""Where the lower bounds say that no small sketch can tell, the interval holds both."""

import numpy as np
import pytest
import scipy.sparse as sp

from schatten_sketches.questions import KyFan, Query, Rank, Schatten
from tests.support.matrices import (
    copies,
    holds,
    known,
    ring,
    rotated,
)


def hard_pairs():
    """Pairs that the lower bounds prove a small sketch cannot tell apart."""
    rng, n = np.random.default_rng(3), 600
    gaussian, (u, v) = rng.normal(size=(n, n)) / n**0.5, rng.normal(size=(2, n)) / n**0.5

    def cliques(tentacles):
        """A clique of 4, with a tentacle on some of its vertices."""
        ends = np.diag(np.arange(4) < tentacles)
        return np.block([[1 - np.eye(4), ends], [ends, np.zeros((4, 4))]])

    def mixed(counts):
        parts = [copies(cliques(t), 100 * count) for t, count in counts.items()]
        return known(sp.block_diag([part.matrix for part in parts]), np.concatenate([part.sigma for part in parts]))

    yield "a spike or none", known(gaussian), known(gaussian + 2.5 * np.outer(u, v))
    yield "Gaussian or orthogonal", known(gaussian), rotated(n, n, np.ones(n))
    yield "even or odd tentacles", mixed({0: 1, 2: 6, 4: 1}), mixed({1: 4, 3: 4})
    yield "short or long cycles", copies(ring(4), 1000), copies(ring(8), 500)


@pytest.mark.parametrize(
    ("name", "one", "other"), list(hard_pairs()), ids=lambda value: value if isinstance(value, str) else ""
)
def test_intervals_cover_both_of_two_indistinguishable_matrices(name, one, other):
    question = KyFan(1) if "spike" in name else Schatten(1)
    for case in (one, other):
        sketches = [case.sketch(size=32, seed=seed) for seed in range(8)]
        for asked in (Schatten(1), Schatten(3), KyFan(1), Rank()):
            assert sum(holds(s._answers(Query(asked))[0], case.truth(asked)) for s in sketches) >= 6
        answers = [s._answers(Query(question))[0] for s in sketches]
        assert sum(holds(a, one.truth(question)) and holds(a, other.truth(question)) for a in answers) >= 6
