"""Sums runs of windows while the service is idle, so that a query on a long range finds them ready."""

import asyncio
import logging
import math
import time

from schatten_service.matrices.catalogue import Catalogue
from schatten_service.matrices.memory import Paged
from schatten_sketches.errors import SchattenError
from schatten_sketches.steps import Steps
from schatten_sketches.timeline.timeline import Timeline
from schatten_workers.dispatch.backlog import Backlog
from schatten_workers.dispatch.pool import POLL_SECONDS, Pool
from schatten_workers.threads import Turns

logger = logging.getLogger(__name__)

SECONDS_FOR_ONE = 1.0  # after which the next matrix has its turn


async def keep_runs_summed(catalogue: Catalogue, pool: Pool, turns: Turns) -> None:
    """Sum the runs of each timeline that has changed, a few at a time, while no batch or pass waits."""
    summed: dict[int, int] = {}  # each matrix's count of updates when its runs were last complete
    backlog = pool.backlog
    while True:
        await asyncio.sleep(POLL_SECONDS)
        for matrix in list(catalogue.windowed):
            is_due = summed.get(matrix.id) != matrix.total.updates and not matrix.ledger.closed
            if matrix.timeline and is_due and not (backlog.bytes or matrix.verdicts.unjudged_from < math.inf):
                summed[matrix.id] = matrix.total.updates
                try:
                    with await pool.workspace.room_for(matrix.spec, 2):
                        if not await turns.finish(_for_a_while(matrix.timeline, backlog)):
                            del summed[matrix.id]
                except SchattenError as error:  # a query on that range will hit the same error, and report it
                    logger.error("the windows of %s cannot be summed: %s", matrix.name, error)
        summed = {matrix.id: summed[matrix.id] for matrix in catalogue.windowed if matrix.id in summed}


def _for_a_while(timeline: Timeline[Paged], backlog: Backlog) -> Steps[bool]:
    """Sum runs until a batch waits or the time is up, and return whether all are done."""
    deadline = time.monotonic() + SECONDS_FOR_ONE
    for _ in timeline.refresh_runs():
        if backlog.bytes or time.monotonic() > deadline:
            return False
        yield
    return True
