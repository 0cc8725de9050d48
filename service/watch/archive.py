"""Keeps verdicts and summaries in the data directory, so that a restart need not judge the whole history again.

All of it can be computed again, apart from what the summaries have learned of dropped windows. So a failure to store
it is only logged, and what is damaged is passed over.
"""

import asyncio
import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from service.matrices.matrix import Matrix, Snapshot
from service.matrices.verdicts import Judged
from service.store.directory import Store
from service.store.disk import failures_reported
from sketches.errors import Damaged, SchattenError
from sketches.findings.summaries import Stamp, Summaries
from sketches.readers.compression import packed, unpacked_whole

logger = logging.getLogger(__name__)


def stamps(snapshot: Snapshot, first: int, rules: int) -> dict[int, Stamp]:
    """Return the stamp of each window from the one at this place on, the newest first."""
    assert snapshot.timeline
    found, updates = {}, snapshot.total.updates
    for number in reversed(snapshot.timeline.numbers[first:]):
        found[number] = Stamp(rules, updates)
        updates -= snapshot.timeline.windows[number].updates
    return found


class Archive:
    def __init__(self, store: Store, changing: asyncio.Lock) -> None:
        """`changing` is held by whatever changes the store's list of matrices."""
        self._store, self._changing = store, changing

    async def verdicts(self, matrix: Matrix, snapshot: Snapshot, rules: int) -> tuple[dict[int, Judged], float]:
        """Return the stored verdicts on the snapshot's windows, and the first window whose own is not current."""

        def load() -> tuple[dict[int, Judged], float]:
            texts, wanted = self._store.database.derived("verdicts", matrix.id), stamps(snapshot, 0, rules)
            judged = {number: Judged.from_json(text) for number, text in texts.items() if number in wanted}
            stale = (
                number for number, stamp in wanted.items() if number not in judged or judged[number].stamp != stamp
            )
            return judged, min(stale, default=math.inf)

        with failures_reported():
            return await asyncio.to_thread(load)

    async def summaries(self, matrix: Matrix) -> Summaries:
        """Return the stored summaries, less any that a later verdict has outdated."""
        summaries = Summaries()
        if page := self._store.summaries.get(matrix.id):
            with suppress(Damaged), failures_reported():
                data = await asyncio.to_thread(lambda: bytes(unpacked_whole(self._store.pages.read(page))))
                summaries = await asyncio.to_thread(Summaries.from_bytes, data)
        judged = matrix.verdicts.judged.get((newest := summaries.newest).number)
        return summaries.before(newest.number) if judged and judged.stamp != newest.stamp else summaries

    async def store_verdicts(self, matrix: Matrix) -> None:
        verdicts = matrix.verdicts
        verdicts.has_settled_news = False
        judged, verdicts.unstored = {number: verdicts.judged[number] for number in verdicts.unstored}, set()

        def store() -> None:
            texts = {number: one.to_json() for number, one in judged.items()}
            self._store.database.add_derived("verdicts", matrix.id, texts)

        if judged:
            with _failure_logged(matrix):
                await asyncio.to_thread(store)

    async def store_summaries(self, matrix: Matrix, summaries: Summaries) -> None:
        with _failure_logged(matrix):
            (page,) = await asyncio.to_thread(lambda: self._store.pages.write([packed(summaries.to_bytes())]))
            async with self._changing:
                await asyncio.to_thread(self._store.set_summaries, matrix.id, page)


@contextmanager
def _failure_logged(matrix: Matrix) -> Iterator[None]:
    try:
        with failures_reported():
            yield
    except SchattenError as error:
        logger.warning("the findings of %s are not stored, and a restart will make them again: %s", matrix.name, error)
