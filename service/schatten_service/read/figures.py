"""The figures of each window. The workers compute them once, and the catalog keeps them."""

import asyncio
import json
import logging
from collections.abc import Mapping
from contextlib import suppress

from schatten_service.matrices.matrix import Matrix
from schatten_service.matrices.memory import Paged
from schatten_service.store.errors import failures_reported, use_store
from schatten_service.store.store import Store
from schatten_sketches.answer import Answer
from schatten_sketches.errors import SchattenError
from schatten_sketches.estimators.cost import figures_seconds
from schatten_sketches.timeline.figures import Figures, figures_of
from schatten_sketches.timeline.timeline import Timeline
from schatten_workers.dispatch.estimates import Computation, RemoteEstimates

logger = logging.getLogger(__name__)

AT_ONCE = 512  # windows whose figures one caller computes before another has a turn


class WindowFigures:
    def __init__(self, estimates: RemoteEstimates, store: Store) -> None:
        self._estimates, self._store = estimates, store
        self._loading: dict[Matrix, asyncio.Task[None]] = {}

    async def of(self, matrix: Matrix, timeline: Timeline[Paged], numbers: list[int]) -> dict[int, Figures]:
        """Return the figures of these windows. The newest are computed first, since the gauges need those too."""
        figures: dict[int, Figures] = {}
        for end in range(len(numbers), 0, -AT_ONCE):
            figures |= await self._some_figures(matrix, timeline, numbers[max(end - AT_ONCE, 0) : end])
        return {number: figures[number] for number in numbers}

    async def _some_figures(self, matrix: Matrix, timeline: Timeline[Paged], numbers: list[int]) -> dict[int, Figures]:
        """Return the figures of up to `AT_ONCE` windows, computing those that are missing or stale.

        A window only gains updates, so its figures are current if their count of updates equals the window's.
        """
        async with matrix.listing:
            known, fresh = await self._loaded(matrix), dict[int, Figures]()
            if len(known) > len(timeline.windows):
                known = matrix.figures = {n: figures for n, figures in known.items() if n >= timeline.numbers[0]}
            stale = [n for n in numbers if n not in known or known[n].updates != timeline.windows[n].updates]

            def note(index: int, figures: Figures) -> None:
                fresh[stale[index]] = figures

            try:
                if stale:
                    states = ([timeline.sum_of(range(number, number + 1))] for number in stale)
                    computation = Computation(figures_of, figures_seconds)
                    await self._estimates.each(computation, matrix.spec, states, note)
            finally:  # if the caller gave up, keep what was computed for the next one
                known |= fresh
                if fresh:
                    await asyncio.to_thread(self._save, matrix.id, fresh)
            return {number: known[number] for number in numbers}

    def in_memory(self, matrix: Matrix) -> Mapping[int, Figures]:
        """Return the figures that are in memory, current or not. If none are yet, begin to read the stored ones."""

        async def load() -> None:
            with suppress(SchattenError):  # listing the windows will hit the same error, and report it
                async with matrix.listing:
                    await self._loaded(matrix)

        if matrix.figures is None and matrix not in self._loading:
            self._loading[matrix] = task = asyncio.create_task(load())
            task.add_done_callback(lambda _: self._loading.pop(matrix))
        return matrix.figures or {}

    async def _loaded(self, matrix: Matrix) -> dict[int, Figures]:
        if matrix.figures is None:
            matrix.figures = await use_store(self._stored, matrix)
        return matrix.figures

    def _stored(self, matrix: Matrix) -> dict[int, Figures]:
        texts = self._store.catalog.derived("figures", matrix.id)
        stored = {number: json.loads(text) for number, text in texts.items()}
        return {n: Figures(count, *(a and Answer(**a) for a in answers)) for n, (count, *answers) in stored.items()}

    def _save(self, matrix: int, figures: dict[int, Figures]) -> None:
        try:
            with failures_reported():
                texts = {number: json.dumps(one, default=Answer.to_dict) for number, one in figures.items()}
                self._store.add_derived("figures", matrix, texts)
        except SchattenError as error:
            logger.warning("the figures of some windows are not stored: %s", error)
