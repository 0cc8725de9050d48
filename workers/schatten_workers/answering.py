"""The functions that run in a killable process or on a worker's thread. Each takes encoded states."""

from collections.abc import Callable, Sequence
from typing import Any

from schatten_sketches.arrays import Bytes
from schatten_sketches.encoding import codec
from schatten_sketches.estimators import Answers
from schatten_sketches.questions import Query
from schatten_sketches.spec import Spec

EXPENSIVE = 1.0  # estimated seconds, past which a query runs in a process and not in a thread

_last: list[Answers] = []


def answer_and_remember(spec: Spec, version: int, query: Query, states: Sequence[Bytes]) -> list[Any]:
    """Answer a query on `states[0]`. If `states` is empty, reuse the previous state and its cached results."""
    if states:
        _last.clear()
        _last.append(Answers(codec.decode_state(states[0], spec), version))
    return _last[0].to(query)


def call_on_each(function: Callable[..., Any], spec: Spec, items: Sequence[Bytes]) -> list[Any]:
    """Call a function once for each item, with the item's states as its arguments."""
    return [function(*(state for _, state in codec.decode(item, spec))) for item in items]
