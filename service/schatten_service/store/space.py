"""The room that a store has on its disk."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import TypeVar

Result = TypeVar("Result")


class Space:
    """This is for a disk that the store cannot see. One that it can see has a reserve, for use once it is full."""

    @property
    def free_bytes(self) -> float:
        return math.inf

    def require_whole(self) -> None:
        """Raise the disk's error unless the reserve is whole. Whatever adds data calls this first."""

    def kept_whole(self) -> AbstractContextManager[None]:
        """Keep the reserve at full size while pages are written, so that they cannot take room that it releases."""
        return nullcontext()

    def lent(self) -> AbstractContextManager[None]:
        """Let the pages that are written in this context use the reserve's room. Nothing else may add data."""
        return nullcontext()

    def run_freeing(self, work: Callable[[], Result]) -> Result:
        """Run work that leads to more free room. If the disk is too full for it, release the reserve and try again."""
        return work()
