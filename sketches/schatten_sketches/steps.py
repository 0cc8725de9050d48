"""Long work as a generator that can be paused between steps, to take turns with other work or to be cancelled."""

from collections.abc import Callable, Generator
from typing import TypeVar

Result = TypeVar("Result")

Steps = Generator[None, None, Result]
"""It yields wherever it may be paused, and returns its result."""


def finish(steps: Steps[Result]) -> Result:
    """Run all the steps without pausing, and return the result."""
    while True:
        try:
            next(steps)
        except StopIteration as end:
            return end.value


def at_once(work: Callable[[], Result]) -> Steps[Result]:
    """Wrap a function as `Steps` that never pause."""
    yield from ()
    return work()
