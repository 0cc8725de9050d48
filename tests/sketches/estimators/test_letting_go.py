"""A worker fits one window after another, so a fit must free its arrays without waiting for the collector."""

import gc
import tracemalloc

import numpy as np
import pytest

from schatten_sketches.batch import Rows, Updates
from schatten_sketches.estimators import Answers
from schatten_sketches.questions import Query, Schatten, SingularVectors
from schatten_sketches.spec import Spec
from schatten_sketches.timeline.figures import figures_of
from tests.support.streams import state_of

PLACES = np.random.default_rng(0).integers(0, 3000, (2, 20_000))
SQUARE, DIAGONAL = Updates(*PLACES, np.ones(20_000)), Updates(PLACES[0], PLACES[0], np.ones(20_000))
ROWS = Rows(np.random.default_rng(0).normal(size=(50, 200)))


@pytest.mark.parametrize(
    ("spec", "batch", "limit"),
    [
        (Spec(), SQUARE, 0),
        (Spec(size=128), SQUARE, 10**6),
        (Spec(size=128), SQUARE[:50], 10**6),
        (Spec(size=128, kind="psd"), DIAGONAL, 0),
        (Spec(size=128, kind="rows"), ROWS, 0),
        (Spec(shape=(None, 200), kind="rows"), ROWS, 0),
    ],
    ids=["sketch", "entries", "few entries", "psd", "hashed rows", "whole rows"],
)
def test_answers_leave_no_cycle_that_holds_an_array(spec, batch, limit):
    def fitted():
        state = state_of(batch, spec=spec, limit=limit)
        figures_of(state, answers := Answers(state, 0))
        for question in (Schatten(4), SingularVectors(1, 5)):
            answers.to(Query(question))

    fitted()  # loading the compiler leaves garbage of its own
    gc.disable()
    tracemalloc.start()
    try:
        fitted()
        held = tracemalloc.get_traced_memory()[0]
        gc.collect()
        assert held - tracemalloc.get_traced_memory()[0] < 100_000  # the smallest sketch here is larger
    finally:
        tracemalloc.stop()
        gc.enable()
