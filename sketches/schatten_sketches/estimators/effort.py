"""Lets whoever asks a question give up before it becomes dear, and ask it again where it can be stopped.

An estimator calls `expect` before each step that cannot be interrupted. That changes no answer: it either does
nothing, or ends the attempt. What the estimator has worked out so far stays valid.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Event

_allowed: ContextVar[tuple[float, Event | None]] = ContextVar("allowed", default=(math.inf, None))


class TooDear(Exception):
    """The work would pass its allowance of time."""


@contextmanager
def allowance(seconds: float, withdrawn: Event | None = None) -> Iterator[None]:
    """Allow the estimators this much of the present thread's processor time, and no more once it is `withdrawn`."""
    token = _allowed.set((time.thread_time() + seconds, withdrawn))
    try:
        yield
    finally:
        _allowed.reset(token)


def expect(seconds: float) -> None:
    """Announce a step that takes roughly this long. Raise `TooDear` if it does not fit in the allowance."""
    deadline, withdrawn = _allowed.get()
    if (deadline < math.inf and time.thread_time() + seconds > deadline) or (withdrawn and withdrawn.is_set()):
        raise TooDear


def dense_seconds(short: int, long: int) -> float:
    """Return roughly how long it takes to find the singular values of a dense matrix by its Gram matrix."""
    return 1.2e-10 * short**2 * long
