"""Keeps verdicts and summaries in the store, so that a restart need not judge the whole history again.

All of it can be computed again, apart from what the summaries have learned of dropped windows. So a failure to store
it stops nothing, and what is damaged is ignored.
"""

import asyncio
import math
from bisect import bisect_left
from contextlib import suppress

from schatten_readers.compression import packed, unpacked_whole
from schatten_service.matrices.matrix import Matrix, Snapshot
from schatten_service.matrices.verdicts import Judged
from schatten_service.store.errors import use_store
from schatten_service.store.store import Store
from schatten_sketches.errors import Damaged
from schatten_sketches.findings.summaries import Stamp, Summaries


def stamps(snapshot: Snapshot, first: int, rules: int) -> dict[int, Stamp]:
    """Return the stamp of each window from index `first` on, the newest first."""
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
        self._storing = asyncio.Lock()  # so that an older verdict is never written over a newer one

    async def verdicts(self, matrix: Matrix, snapshot: Snapshot, rules: int) -> tuple[dict[int, Judged], float]:
        """Return the stored verdicts on the snapshot's windows, and the first window without a current one."""

        def is_gap(number: int, judged: Judged, wanted: dict[int, Stamp]) -> bool:
            """A gap is stamped by the window after it, or if there is none yet, by the one before."""
            assert snapshot.timeline
            numbers = snapshot.timeline.numbers
            place = min(bisect_left(numbers, number), len(numbers) - 1)
            is_kept = place >= 0 and snapshot.timeline.keeps(number)
            return is_kept and judged.stamp == wanted[numbers[place]].of_gap(numbers[place])

        def load() -> tuple[dict[int, Judged], float]:
            texts, wanted = self._store.catalog.derived("verdicts", matrix.id), stamps(snapshot, 0, rules)
            judged = {number: Judged.from_json(text) for number, text in texts.items()}
            judged = {number: one for number, one in judged.items() if number in wanted or is_gap(number, one, wanted)}
            stale = (
                number for number, stamp in wanted.items() if number not in judged or judged[number].stamp != stamp
            )
            return judged, min(stale, default=math.inf)

        return await use_store(load)

    async def summaries(self, matrix: Matrix) -> Summaries:
        """Return the stored summaries, less any that a later verdict has outdated."""
        summaries = Summaries()
        page = self._store.summaries.get(matrix.id)
        if page:
            with suppress(Damaged):
                data = await use_store(lambda: bytes(unpacked_whole(self._store.pages.read(page))))
                summaries = await asyncio.to_thread(Summaries.from_bytes, data)
        newest = summaries.newest
        judged = matrix.verdicts.judged.get(newest.number)
        return summaries.before(newest.number) if judged and judged.stamp != newest.stamp else summaries

    async def store_verdicts(self, matrix: Matrix) -> None:
        """Store the verdicts that have changed. They count as unstored until the write has succeeded."""

        def store(judged: dict[int, Judged]) -> None:
            texts = {number: one.to_json() for number, one in judged.items()}
            self._store.add_derived("verdicts", matrix.id, texts)

        verdicts = matrix.verdicts
        async with self._storing:
            if verdicts.unstored:
                judged = {number: verdicts.judged[number] for number in verdicts.unstored}
                await use_store(store, judged)
                verdicts.note_stored(judged)

    async def store_summaries(self, matrix: Matrix, summaries: Summaries) -> None:
        (page,) = await use_store(lambda: self._store.pages.write([packed(summaries.to_bytes())]))
        async with self._changing:
            await use_store(self._store.set_summaries, matrix.id, page)
