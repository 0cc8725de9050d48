"""What a process for dear questions runs. It keeps its last estimator, whose work may serve the next question."""

from typing import Any

from schatten_sketches.arrays import Bytes
from schatten_sketches.encoding import codec
from schatten_sketches.estimators import Answers
from schatten_sketches.questions import Query
from schatten_sketches.spec import Spec

_last: list[Answers] = []


def answer_and_remember(spec: Spec, version: int, query: Query, states: list[Bytes]) -> list[Any]:
    """Answer a query on the one encoded state, or on the last one if none is given."""
    if states:
        _last.clear()
        _last.append(Answers(codec.decode_state(states[0], spec), version))
    return _last[0].to(query)
