"""The process for expensive queries, as an event loop uses it."""

import asyncio
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

from schatten_sketches.arrays import Bytes
from schatten_sketches.errors import Unanswerable, Unavailable
from schatten_sketches.process import ChildProcess
from schatten_sketches.spec import Spec
from schatten_sketches.state import state_bytes

BUDGET, BUDGET_PER_BYTE = 1 << 30, 16  # bytes of memory: for any work, and for each byte of its state or sketch

Result = TypeVar("Result")


def memory_budget_for(spec: Spec, size: int) -> int:
    """Return the bytes of memory that a question on a state of this size may take."""
    return BUDGET + BUDGET_PER_BYTE * max(size, state_bytes(spec))


class KillableProcess(ChildProcess):
    async def answer(
        self, function: Callable[[Sequence[Bytes]], Result], states: Sequence[Bytes], budget: int
    ) -> Result:
        """Return `function(states)`. The process is ended if the call is cancelled, or takes over `budget` bytes."""
        try:
            started = self.start()  # here and not on the thread, so that a cancellation always finds it
            work = asyncio.ensure_future(asyncio.to_thread(self.call, function, states, budget, math.inf, started))
            try:
                return await asyncio.shield(work)
            except asyncio.CancelledError:
                self.kill()
                await asyncio.gather(work, return_exceptions=True)
                raise
        except MemoryError:
            raise Unanswerable(f"the answer would take more than {budget:,} bytes of memory") from None
        except OSError as error:
            raise Unavailable(f"the process for expensive queries failed ({error}): try again shortly") from error
