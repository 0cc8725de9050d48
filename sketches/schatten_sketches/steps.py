"""Long work that can be paused between its steps, so that it can take turns with other work, or be given up."""

from collections.abc import Callable, Generator
from typing import TypeVar

Result = TypeVar("Result")

Steps = Generator[None, None, Result]
"""It yields wherever it may be paused, and returns its result."""


def finish(steps: Steps[Result]) -> Result:
    """Take all the steps at once."""
    while True:
        try:
            next(steps)
        except StopIteration as end:
            return end.value


def at_once(work: Callable[[], Result]) -> Steps[Result]:
    """Make a single step of some work."""
    yield from ()
    return work()
