"""The errors for a store that is full, damaged or out of reach."""

import asyncio
import errno
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar, TypeVarTuple

from schatten_sketches.errors import Damaged, OutOfSpace, Unavailable

Arguments = TypeVarTuple("Arguments")
Result = TypeVar("Result")


def damaged(path: Path | str, cause: object) -> Damaged:
    return Damaged(f"{path} is damaged ({cause})")


def is_full(error: Exception) -> bool:
    return getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) or "disk is full" in str(error)


@contextmanager
def failures_reported() -> Iterator[None]:
    """Put this around any use of the store. It reports a failure that may pass as `Unavailable`."""
    try:
        yield
    except (OSError, sqlite3.OperationalError) as error:
        if is_full(error):
            raise OutOfSpace("the data directory's disk is full, and nothing was changed: free some space") from error
        raise Unavailable(f"the data directory cannot be used ({error}), and nothing was changed") from error


async def use_store(work: Callable[[*Arguments], Result], *arguments: *Arguments) -> Result:
    """Run work that uses the store on a thread, with its failures reported."""
    with failures_reported():
        return await asyncio.to_thread(work, *arguments)
